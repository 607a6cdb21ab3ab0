"""The optimizer for mini-batches."""


class LineSearchAdam:
    """Is being moved to `training/`."""


class RiemannianSOAP:
    """Is being built in `training/`."""
