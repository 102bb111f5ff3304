"""The former name of `dask_slabs`."""

from .dask_slabs import DaskSlabs

__all__ = ["DaskSlabs"]
