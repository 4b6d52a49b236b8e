"""Move arrays between XLA's buffers, where each problem's entries lie together, and the lanes."""

import functools
from typing import Any

from jaxqp._compiler.code import BYTES, Code, Value
from jaxqp._compiler.memory import Array, Layout, affine


def transfer(code: Code, lanes: Array, buffer: Value, samples: Value, *, inward: bool) -> None:
    """`samples` points to the number of each lane's problem in the buffer."""
    kind, count = lanes.layout.kind, lanes.layout.size // (BYTES[lanes.layout.kind] * lanes.lanes)
    write = functools.partial(_transfer, kind=kind, inward=inward)
    name = code.module.once(("gather" if inward else "scatter", kind), ["ptr", "ptr", "ptr", "i64"], write)
    code.call(name, [lanes.pointer, buffer, samples, code.index(count)])


def _transfer(code: Code, base: Value, buffer: Value, samples: Value, count: Value, kind: str, inward: bool) -> None:
    """Square blocks are transposed in registers, and the entries that are left go one by one."""
    width, numbers = code.machine.width, Array.vector(code, samples, "i64", code.machine.width)
    lanes = Array.vector(code, base, kind, count, varying=True)
    layout = Layout.of(code.machine, (2,), kind, False, exact=True)
    starts = [code.offset(buffer, numbers[k] * count, BYTES[kind]) for k in range(width)]
    rows, whole = [Array(code, start, 0, layout, count * BYTES[kind]) for start in starts], count & -width

    with code.range(0, whole, width) as i:
        sides: list[Any] = [[(row, row.pack(i)) for row in rows], [(lanes, affine(i, k)) for k in range(width)]]
        sources, targets = sides if inward else sides[::-1]
        for (array, index), vector in zip(targets, transposed([array[index] for array, index in sources]), strict=True):
            array[index] = vector
    with code.range(whole, count) as i:
        if inward:
            lanes[i] = code.vector([row[i] for row in rows])
        else:
            entry = lanes[i]
            for k, row in enumerate(rows):
                row[i] = entry.lane(k)


def transposed(vectors: list[Value]) -> list[Value]:
    code, width, span = vectors[0].code, len(vectors), 1
    while span < width:
        low = [k + (width - span) * bool(k & span) for k in range(width)]
        orders = {False: low, True: [k + span for k in low]}
        vectors = [code.shuffle(vectors[k & ~span], vectors[k | span], orders[bool(k & span)]) for k in range(width)]
        span *= 2
    return vectors
