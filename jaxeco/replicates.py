"""An ensemble with replicates, seen as one without."""

import xarray as xr


def as_members(dataset: xr.Dataset) -> xr.Dataset:
    """Each replicate of each member as a member of its own."""
    if not {"member", "replicate"} <= set(dataset.dims):
        return dataset
    dataset = dataset.drop_vars(["member", "replicate"], errors="ignore").rename_dims(member="draw")
    return dataset.stack(member=("draw", "replicate"), create_index=False).transpose("member", ...)
