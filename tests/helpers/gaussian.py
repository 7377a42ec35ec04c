"""Random arrays for the tests."""


def normal(rng, shape, complex_=False):
    """Standard normal entries. If they are complex, that holds for each of the two parts."""
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if complex_ else values
