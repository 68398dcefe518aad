"""The gdb command slub-whatis: the cache, slab, state and owner of an address in a live client.

It reads the process's memory and calls nothing in it, so it needs no symbols of libslub.
"""
import json
import re
import struct
import subprocess
from types import SimpleNamespace
from typing import Iterator, Optional

import gdb  # type: ignore[import]

# These three tables repeat the headers, and a test compiles them against those.
CONSTANTS = SimpleNamespace(
    SHM_MAGIC=0x4c54434442554c53, SHM_VERSION=2, SHM_PAGE_SHIFT=12, SHM_LINE_WORDS=8,
    SHM_MAX_CLIENTS=8192, SHM_MAX_CHANNELS=4096, SHM_OFFSET_BIAS=2 << 20, SHM_GRANULE=16,
    SHM_EXTENT_SHIFT=16, SHM_LARGE_CACHE=0, HOLDER_KIND_SHIFT=28, HOLDER_ID_MASK=(1 << 23) - 1,
    HOLDER_DEFERRED=1 << 25, HOLDER_HELD=1 << 23, HOLDER_CONSTRUCTED=1 << 27,
    HOLDER_NODE=1 << 26, HOLDER_ROOT_BITS=26, GROUP_RECORD=64,
    LARGEST_KERNEL_PAGE=64 << 10, SHM_REGION_CACHES=0, SHM_REGION_CLIENTS=2, SHM_REGION_SLABS=4,
    SHM_REGION_PAGES=5, SHM_REGION_LINES=6, SHM_REGION_WORDS=7, SHM_REGION_SIDES=8,
    SHM_REGION_CHANNELS=11, SHM_REGION_RINGS=12, SHM_CHANNEL_ACKED=1, HOLDER_IN_CELL=1 << 22,
    CELL_PHASE_SHIFT=23, CELL_CLAIMED=2)

# For each struct, its fields' offsets and formats. A handle's count from the end of `wiped_pages`.
STRUCTS = {
    'slub_heap': {'view.base': (8, 'Q'), 'view.header': (64, 'Q')},
    'shm_header': {
        'format.magic': (0, 'Q'), 'format.version': (8, 'I'), 'format.arena_count': (20, 'I'),
        'format.arena_shift': (24, 'I'), 'format.heap_id': (32, 'Q'),
        'format.regions': (128, '576s'), 'limits.pages': (768, '256s'),
        'limits.channels': (728, 'I')},
    'shm_region': {'offset': (0, 'Q'), 'stride': (8, 'Q'), 'count': (16, 'Q')},
    'shm_cache': {'object_size': (8, 'Q'), 'left_pad': (32, 'I'), 'right_pad': (48, 'I')},
    'shm_client': {'owner': (0, 'I'), 'pid': (32, 'I')},
    'shm_slab': {
        'first_word': (8, 'I'), 'objects': (12, 'I'), 'offset': (16, 'Q'), 'stride': (24, 'Q'),
        'serial': (32, 'I'), 'cache': (36, 'H'), 'sides': (48, 'I'), 'packed_granules': (52, 'I'),
        'length': (60, 'I')},
    'shm_page': {'first_word': (0, 'I')},
    'shm_channel': {
        'serial': (0, 'I'), 'capacity': (4, 'I'), 'page': (8, 'I'), 'flags': (20, 'I')},
    'shm_cell': {
        'slot.ref': (0, 'Q'), 'state': (16, 'Q'), 'attempts': (24, 'I'), 'spare': (28, 'I')},
}

# The kinds of holder in their order: the name, the state, and what the holder's id is.
KINDS = [
    ('RETIRED', 'released', ''),
    ('FREE', 'free', ''),
    ('CPU', "free, on a CPU's list", 'cpu'),
    ('CLIENT', 'allocated', 'client'),
    ('OFFERED', 'allocated, and a ref is out', 'client'),
    ('FREEING', 'being freed', 'client'),
    ('HEAP', 'allocated, persistent', 'heap'),
    ('DYING', 'freed, and not yet reusable', ''),
    ('DAMAGED', 'damaged, and set aside', ''),
    ('QUARANTINED', 'in quarantine, since its owner died', ''),
    ('SENT', 'sent to a channel', 'client'),
    ('CHANNEL', 'queued in a channel', 'channel'),
    ('LENT', 'without an owner, and kept for its readers', 'queues'),
    ('SENT_PERSISTENT', 'persistent, and sent to a channel', 'client'),
    ('MEMBER', 'freed with its group, and not yet reusable', ''),
    ('MAP', 'an entry or a value in a map', 'map'),
]
KINDS_WITH_REFS = ('OFFERED', 'HEAP', 'SENT', 'CHANNEL', 'SENT_PERSISTENT')

C = CONSTANTS
SLUBCTL_TIMEOUT_S = 3


def read(address: int, size: int) -> bytes:
    return bytes(gdb.selected_inferior().read_memory(address, size))


def read_number(address: int, form: str) -> int:
    return int(struct.unpack(form, read(address, struct.calcsize(form)))[0])


def unpack(name: str, data: bytes, start: int = 0) -> SimpleNamespace:
    return SimpleNamespace(**{
        field.split('.')[-1]: struct.unpack_from(form, data, start + offset)[0]
        for field, (offset, form) in STRUCTS[name].items()})


def struct_size(name: str) -> int:
    return max(offset + struct.calcsize(form) for offset, form in STRUCTS[name].values())


def read_struct(name: str, address: int) -> SimpleNamespace:
    return unpack(name, read(address, struct_size(name)))


def kind_of(word: int) -> tuple[str, str, str]:
    number: int = (word & 0xffffffff) >> C.HOLDER_KIND_SHIFT
    return KINDS[number] if number < len(KINDS) else ('', f'of the unknown kind {number}', '')


def is_root(word: int) -> bool:
    return bool(word & C.HOLDER_CONSTRUCTED and word >> 32 & 1) and kind_of(word)[0] != 'MEMBER'


def ref_of(index: int, word: int) -> int:
    return word >> 32 << 32 | index


def root_of(member: int) -> int:
    low: int = member & (1 << C.HOLDER_ROOT_BITS) - 1
    return int(member >> 32 << C.HOLDER_ROOT_BITS & 0xffffffff) | low


class Heap:
    def __init__(self, handle: range, view: SimpleNamespace) -> None:
        self.handle = handle
        self.base: int = view.base
        self.control: int = view.header
        self.header = read_struct('shm_header', self.control)
        self.span: int = self.header.arena_count << self.header.arena_shift

    def entry(self, region: int, number: int) -> int:
        table = unpack('shm_region', self.header.regions, region * struct_size('shm_region'))
        if number >= table.count:
            raise gdb.GdbError("The heap's control file is damaged; run slubctl check.")
        return int(self.control + table.offset + number * table.stride)

    def word(self, index: int) -> int:
        return read_number(self.entry(C.SHM_REGION_WORDS, index), 'Q')

    def slab_before(self, offset: int) -> Optional[SimpleNamespace]:
        """Only the page in which an object starts names its slab."""
        arena, page = divmod(offset >> C.SHM_PAGE_SHIFT,
                             1 << self.header.arena_shift - C.SHM_PAGE_SHIFT)
        if page >= struct.unpack_from('I', self.header.pages, 4 * arena)[0]:
            return None
        last = offset >> C.SHM_PAGE_SHIFT
        for number in range(last, last - page - 1, -1):
            index = read_struct('shm_page', self.entry(C.SHM_REGION_PAGES, number)).first_word
            if index:
                line = self.entry(C.SHM_REGION_LINES, index // C.SHM_LINE_WORDS)
                slab_id = read_number(line, 'I')
                slab = read_struct('shm_slab', self.entry(C.SHM_REGION_SLABS, slab_id))
                slab.id = slab_id
                return slab if slab.serial else None
        return None

    def extents(self, slab: SimpleNamespace, left_pad: int) -> Iterator[tuple[int, range]]:
        """Each word of the slab, and the offsets of its object with the padding."""
        if not slab.packed_granules:
            # A large object's length leaves out what comes before it.
            reach = slab.length << C.SHM_PAGE_SHIFT or slab.stride - left_pad
            for number in range(slab.objects):
                start = slab.offset + number * slab.stride - left_pad
                yield slab.first_word + number, range(start, start + left_pad + reach)
            return
        sides = read(self.entry(C.SHM_REGION_SIDES, slab.sides), 4 * slab.objects)
        for number, (extent,) in enumerate(struct.iter_unpack('I', sides)):
            first, length = divmod(extent, 1 << C.SHM_EXTENT_SHIFT)
            start = slab.offset + first * C.SHM_GRANULE
            yield slab.first_word + number, range(start, start + length * C.SHM_GRANULE)

    def cache_name(self, slab: SimpleNamespace) -> str:
        """Only the daemon has the names. In the handle, its socket's address follows the id."""
        handle = read(self.handle.start, min(len(self.handle), C.LARGEST_KERNEL_PAGE))
        mark = struct.pack('QH', self.header.heap_id, 1)
        socket = handle.partition(mark)[2].partition(b'\0')[0]
        try:
            if not socket:
                raise ValueError
            answer = subprocess.run(['slubctl', '--socket', socket, '--json', 'slabinfo'],
                                    capture_output=True, check=True, timeout=SLUBCTL_TIMEOUT_S)
            return next(str(cache['name']) for cache in json.loads(answer.stdout)['caches']
                        if (cache['index'], cache['serial']) == (slab.cache, slab.serial))
        except (OSError, ValueError, StopIteration, subprocess.SubprocessError):
            return '(slubctl could not tell its name)'

    def address_of(self, index: int) -> int:
        slab_id = read_number(self.entry(C.SHM_REGION_LINES, index // C.SHM_LINE_WORDS), 'I')
        slab = read_struct('shm_slab', self.entry(C.SHM_REGION_SLABS, slab_id))
        return self.base + dict(self.extents(slab, 0))[index].start

    def describe_group(self, index: int, word: int) -> Iterator[str]:
        """A member has the state and the owner of its root, but no ref."""
        if kind_of(word)[0] == 'MEMBER' and is_root(root := self.word(root_of(word))):
            role = 'part of the index' if word & C.HOLDER_NODE else 'a member'
            yield f'group:  {role} of the root at {self.address_of(root_of(word)):#x}'
            yield from self.describe_holder(root_of(word), root)
            return
        if is_root(word):
            yield 'group:  a root'
        yield from self.describe_holder(index, word)
        if kind_of(word)[0] in KINDS_WITH_REFS:
            yield f'ref:    {ref_of(index, word):#018x}'

    def describe_client(self, number: int) -> str:
        client = read_struct('shm_client',
                             self.entry(C.SHM_REGION_CLIENTS, number % C.SHM_MAX_CLIENTS))
        if not client.owner or client.owner & C.HOLDER_ID_MASK != number:
            return f'client {number}, which has ended'
        return f'client {client.owner}' + (f', pid {client.pid}' if client.pid else '')

    def cells(self, number: int) -> Iterator[tuple[int, SimpleNamespace]]:
        """That cell of each acknowledged channel. The cells follow two lists (shm/claim.h)."""
        for index in range(min(self.header.channels, C.SHM_MAX_CHANNELS)):
            channel = read_struct('shm_channel', self.entry(C.SHM_REGION_CHANNELS, index))
            is_acked = channel.serial and channel.flags & C.SHM_CHANNEL_ACKED
            if is_acked and number <= channel.capacity:
                lists = 2 * 8 << channel.capacity.bit_length()
                first = self.entry(C.SHM_REGION_RINGS, channel.page) + lists
                yield index, read_struct('shm_cell', first + number * struct_size('shm_cell'))

    def describe_claim(self, ref: int, number: int) -> Iterator[str]:
        """The word of a message that has been claimed names its cell, and not its channel."""
        for channel, cell in self.cells(number):
            if cell.ref != ref:
                continue
            is_claimed = cell.state >> C.CELL_PHASE_SHIFT & 3 == C.CELL_CLAIMED
            yield f'state:  {"claimed" if is_claimed else "given back, and queued"} in a channel'
            yield f'owner:  channel {channel}'
            if is_claimed:
                yield f'worker: {self.describe_client(cell.state & C.HOLDER_ID_MASK)}'
            yield f'claims: {cell.attempts}'
            return
        yield 'state:  claimed in a channel that has been destroyed'

    def describe_holder(self, index: int, word: int) -> Iterator[str]:
        name, state, role = kind_of(word)
        if name == 'QUARANTINED' and word & C.HOLDER_DEFERRED:
            shown = 'LENT' if word & C.HOLDER_HELD else 'FREE'
            state = next(kind[1] for kind in KINDS if kind[0] == shown)
        holder = word & C.HOLDER_ID_MASK
        if name == 'CHANNEL' and holder & C.HOLDER_IN_CELL:
            yield from self.describe_claim(ref_of(index, word), holder - C.HOLDER_IN_CELL)
            return
        yield f'state:  {state}'
        if role == 'client':
            yield f'owner:  {self.describe_client(holder)}'
        elif role == 'heap':
            yield 'owner:  the heap'
        elif role == 'channel':
            yield f'owner:  channel {holder}'
        elif role == 'map':
            yield f'owner:  map {holder % C.SHM_MAX_CHANNELS}'
        elif role == 'queues':
            yield f'queued: in at most {holder} channels'
        elif role == 'cpu':
            yield f'cpu:    {holder}'

    def describe(self, address: int) -> Iterator[str]:
        offset = address - self.base
        yield f'offset: {offset + C.SHM_OFFSET_BIAS:#x}'
        # A red zone may lie in the page before its slab's first object.
        for nearby in offset, min(offset + (1 << C.SHM_PAGE_SHIFT), self.span - 1):
            slab = self.slab_before(nearby)
            if slab and (lines := list(self.describe_in(slab, offset))):
                yield from lines
                return
        yield 'state:  in no object'

    def describe_in(self, slab: SimpleNamespace, offset: int) -> Iterator[str]:
        cache = read_struct('shm_cache', self.entry(C.SHM_REGION_CACHES, slab.cache))
        found = [(index, self.word(index), extent)
                 for index, extent in self.extents(slab, cache.left_pad) if offset in extent]
        if not found:
            return
        # In a packed slab, a free word's extent may lie under another's.
        index, word, extent = min(found, key=lambda each: kind_of(each[1])[0] == 'FREE')
        start = extent.start + cache.left_pad
        has_own_size = slab.packed_granules or slab.cache == C.SHM_LARGE_CACHE
        size = extent.stop - start - cache.right_pad if has_own_size else cache.object_size
        size -= C.GROUP_RECORD if is_root(word) else 0
        if offset < start:
            place = f'{start - offset} bytes before it'
        elif offset >= start + size:
            place = f'{offset - start - size} bytes after it'
        else:
            place = f'{offset - start} bytes inside it'
        yield f'object: {self.base + start:#x}, of {size} bytes; the address is {place}'
        yield f'cache:  {self.cache_name(slab)}, index {slab.cache}'
        yield f'slab:   {slab.id}, object {index - slab.first_word} of {slab.objects}'
        yield from self.describe_group(index, word)


def heaps() -> Iterator[Heap]:
    """A handle begins with pages that a fork wipes, so the rest of it begins a mapping."""
    listing = gdb.execute('info proc mappings', to_string=True)
    rows = re.findall(r'^\s*(0x[0-9a-f]+)\s+(0x[0-9a-f]+)(.*)', listing, re.MULTILINE)
    mappings = {int(start, 16): int(end, 16) for start, end, _ in rows}
    # Reading a file's mapping could back a hole in a heap.
    for start in (int(start, 16) for start, _, rest in rows if '/' not in rest):
        try:
            view = read_struct('slub_heap', start)
            if view.header not in mappings or read_number(view.header, 'Q') != C.SHM_MAGIC:
                continue
        except gdb.MemoryError:
            continue
        heap = Heap(range(start, mappings[start]), view)
        if heap.header.version != C.SHM_VERSION:
            raise gdb.GdbError(f'The heap has layout {heap.header.version}, and this script reads '
                               f'layout {C.SHM_VERSION}; use the one that came with its slubd.')
        yield heap


class Whatis(gdb.Command):  # type: ignore[misc]
    """Tell the cache, slab, state and owner of an address in a slubd heap.

Usage: slub-whatis EXPRESSION
The address may point anywhere into an object."""

    def __init__(self) -> None:
        super().__init__('slub-whatis', gdb.COMMAND_DATA, gdb.COMPLETE_EXPRESSION)

    def invoke(self, argument: str, from_tty: bool) -> None:
        if not argument.strip():
            raise gdb.GdbError('Usage: slub-whatis EXPRESSION')
        inferior = gdb.selected_inferior()
        if not inferior.pid or inferior.connection.type == 'core':
            raise gdb.GdbError('slub-whatis needs a live process: a core dump has no heap.')
        try:
            value = gdb.parse_and_eval(argument)
            if value.type.strip_typedefs().code == gdb.TYPE_CODE_ARRAY and value.address:
                value = value.address
            address = int(value)
            for heap in heaps():
                if 0 <= address - heap.base < heap.span:
                    gdb.write(''.join(line + '\n' for line in heap.describe(address)))
                    return
        except gdb.error as error:
            raise gdb.GdbError(str(error)) from error
        raise gdb.GdbError(f'{address:#x} is in no heap that this process is connected to.')


Whatis()
