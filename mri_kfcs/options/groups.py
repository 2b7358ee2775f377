"""The options by their purpose, for the command line's help and the viewer's form."""

from __future__ import annotations

from mri_kfcs.options.fields import options_of
from mri_kfcs.options.reading import ReadOptions
from mri_kfcs.options.settings import Settings

# Each group's title and members, in the order in which they are shown.
GROUPS = {
    "Options": "preset smooth config view quiet help",
    "The tests": "held_out spot_width spot_contrast spot_frames replicas",
    "Further outputs": "phase velocity uncertainty save_maps",
    "DICOM output": "keep_identity dicom_id dicom_series",
    "The figure": "figure labels crop at",
    "A part of the scan": "slice frames",
    "What the file does not say": "axes variable centre voxel_size frame_time venc",
    "Coils and sampling": "maps maps_variable maps_axes calibration_frames virtual_coils "
    "mask mask_variable mask_axes",
    "Non-Cartesian data": "trajectory sequence trajectory_variable trajectory_units matrix "
    "spokes_per_frame",
    "Raw data": "time_counter cardiac_phases encoding_space free_counters",
    "Other methods": "method training",
    "Tuning (estimated from the data unless given)": "",
}


def group_of(name: str) -> str:
    """The title of an option's group. A command's own options are under "Options"."""
    for title, names in GROUPS.items():
        if name in names.split():
            return title
    owners = {list(GROUPS)[-1]: Settings, "What the file does not say": ReadOptions}
    for title, owner in owners.items():
        if any(each.name == name for each in options_of(owner)):
            return title
    return "Options"
