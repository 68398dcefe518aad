"""Two workers stack images into batches, and the main process reads all of each batch.

The images are in memory already, and nothing is trained, so this measures only their way.
"""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import rounds
import torch

import slub

WORKERS, PREFETCH = 2, 2
IMAGE = 3, 224, 224

# The indices of each batch of an epoch.
Plan = list[list[int]]
Epoch = Callable[[], Iterator[Any]]


def open_dataloader(dataset: Any, plan: Plan) -> Epoch:
    """Its workers stay between epochs, and stack straight into shared memory."""
    loader = torch.utils.data.DataLoader(
        dataset, batch_sampler=plan, num_workers=WORKERS, prefetch_factor=PREFETCH,
        persistent_workers=True, in_order=False,
    )
    return lambda: iter(loader)


def collate_in_heap(samples: list[Any]) -> tuple[Any, Any]:
    images, labels = zip(*samples)
    batch = slub.empty((len(images), *IMAGE), "f")
    torch.stack(images, out=torch.from_numpy(batch))
    return batch, torch.tensor(labels)


def work(dataset: Any, collate: Callable[[Any], Any], jobs: Any, batches: Any) -> None:
    while True:
        with jobs.get() as job:
            batches.put(collate([dataset[index] for index in job.value]))


def open_slub(dataset: Any, plan: Plan, collate: Callable[[Any], Any]) -> Epoch:
    # With the one that each worker has in hand, as many batches are under way as in DataLoader.
    jobs, batches = slub.JobQueue(), slub.Queue(WORKERS * (PREFETCH - 1))
    for _ in range(WORKERS):
        arguments = dataset, collate, jobs, batches
        multiprocessing.Process(target=work, args=arguments, daemon=True).start()

    def epoch() -> Iterator[Any]:
        for indices in plan:
            jobs.put(indices)
        for _ in plan:
            images, labels = batches.get()
            yield torch.as_tensor(images), labels

    return epoch


def main() -> None:
    side, (size_text,) = rounds.arguments()
    size = int(size_text)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The given NumPy array is not writable")
    dataset = [(torch.full(IMAGE, float(label)), label) for label in range(2 * size)]
    plan: Plan = []
    if side == "dataloader":
        epoch = open_dataloader(dataset, plan)
    else:
        is_copied = side == "slub-copy"
        collate = torch.utils.data.default_collate if is_copied else collate_in_heap
        epoch = open_slub(dataset, plan, collate)

    def consume(count: int) -> None:
        plan[:] = [list(range(number % 2, len(dataset), 2)) for number in range(count)]
        for images, labels in epoch():
            assert images.max() == labels[-1]
            count -= 1
        assert count == 0

    rounds.run(consume, 8 if size < 100 else 4)


if __name__ == "__main__":
    main()
