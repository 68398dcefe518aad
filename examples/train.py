"""Feeds a PyTorch training loop from worker processes, any of which may be killed.

The workers claim the numbers of batches from a JobQueue, and put the batches into a Queue. A killed
worker's number goes to another, so each batch is trained on exactly once.
"""

import multiprocessing
import queue
from collections.abc import Iterator
from typing import Any

import torch

import slub

BATCHES, BATCH_SIZE, CLASSES, WORKERS = 200, 64, 10, 2
IMAGE = 3, 64, 64


def make_batch(number: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Stands for reading and decoding. An image is noise, with a bright row at its class."""
    generator = torch.Generator().manual_seed(number)
    labels = torch.randint(CLASSES, [BATCH_SIZE], generator=generator)
    images = torch.randn(BATCH_SIZE, *IMAGE, generator=generator)
    images[range(BATCH_SIZE), :, labels] += 1
    return images, labels


def work(numbers: slub.JobQueue[int], batches: slub.Queue[Any]) -> None:
    torch.set_num_threads(1)  # PyTorch's pool of threads does not survive a fork.
    while True:
        with numbers.get() as job:
            batches.put((job.value, make_batch(job.value)))


def load() -> Iterator[tuple[int, tuple[torch.Tensor, torch.Tensor]]]:
    """Yields each batch with its number, as they come. The tensors are views of shared memory."""
    numbers, batches = slub.JobQueue(BATCHES, attempts=10), slub.Queue(2 * WORKERS)
    missing = set(range(BATCHES))
    for number in range(BATCHES):
        numbers.put(number)
    workers: list[multiprocessing.Process] = []
    while missing:
        workers = [worker for worker in workers if worker.is_alive()]
        while len(workers) < WORKERS:
            workers += [multiprocessing.Process(target=work, args=(numbers, batches), daemon=True)]
            workers[-1].start()
            print(f"started worker {workers[-1].pid}", flush=True)
        # Each job stays queued until its batch is, so the order of these two tests matters.
        if numbers.empty() and batches.empty():
            raise RuntimeError(f"every attempt at these batches has failed: {sorted(missing)}")
        try:
            number, batch = batches.get(timeout=0.2)
        except queue.Empty:
            continue
        # A worker that is killed just after its put() causes a second batch of that number.
        if number in missing:
            missing.remove(number)
            yield number, batch
    for worker in workers:
        worker.kill()


def train() -> None:
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.LazyLinear(CLASSES))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.005)
    for number, (images, labels) in load():
        loss = torch.nn.functional.cross_entropy(model(images), labels)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        print(f"batch {number}: loss {loss.item():.3f}", flush=True)


if __name__ == "__main__":
    train()
