"""The functions that the pickled models of earlier releases name."""


def rates(t, y, p):
    return {"N": -p.d * y.N}


def halve(t, y, p):
    return {"N": y.N / 2}
