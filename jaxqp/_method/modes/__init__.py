"""The modes of a turn. Each is a module with the same six functions, which `loop.py` calls in this order:

matrix(p, s)              the diagonals of its KKT matrix
first_point(t)            where its first right side is evaluated
request(t, work, second)  the right side of each of the two solves, and how well to solve it
take(t, work, second)     what it makes of that solve
advance(t, work)          its state after both, and the point that it has reached
decide(t, work, claim, judged)   its state once that point is evaluated and judged, with the next mode
"""
