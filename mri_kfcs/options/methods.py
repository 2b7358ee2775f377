"""The reconstruction methods by name, and what each supports."""

from __future__ import annotations

from dataclasses import dataclass

_SPARSE = frozenset({"solver", "wavelet", "levels", "iterations", "cs_threshold"})
_RECURSIVE = _SPARSE | {"addition_threshold", "deletion_threshold", "max_additions"}


@dataclass(frozen=True)
class Traits:
    """``options`` are those that not every method has a use for, and this one has.

    joint: it takes all frames at once, so it gives no image before the series ends.
    """

    options: frozenset[str] = frozenset()
    joint: bool = False


DEFAULT_METHOD = "kfcs"
TRAITS = {
    DEFAULT_METHOD: Traits(
        _RECURSIVE | {"operator", "preset", "process_std", "smooth", "uncertainty"}
    ),
    "cs": Traits(_SPARSE | {"operator"}),
    "sense": Traits(frozenset({"iterations", "operator"})),
    "temporal-tv": Traits(_SPARSE - {"solver"} | {"tv_weight"}, joint=True),
    "view-sharing": Traits(),
    "zero-filled": Traits(frozenset({"operator"})),
    "kfcs-paper": Traits(_RECURSIVE | {"operator", "training", "process_std"}),
    "lscs": Traits(_RECURSIVE | {"operator", "training"}),
    "modcs": Traits(_RECURSIVE | {"operator", "training"}),
}


def methods_with(option: str) -> tuple[str, ...]:
    """Those that have a use for it. An option that no method claims serves them all."""
    claimed = tuple(name for name, traits in TRAITS.items() if option in traits.options)
    return claimed or tuple(TRAITS)


def supports(method: str, option: str) -> bool:
    return method in methods_with(option)


def not_frame_by_frame(method: str) -> str:
    """The message for a joint method, where each image is wanted at once."""
    return f"--method {method} takes all frames at once; reconstruct the whole scan from a file"


def refusal(flag: str, option: str, method: str) -> str:
    """The message for an option that this method cannot honour."""
    return f"{flag} needs --method {' or '.join(methods_with(option))}, not {method}; drop one"
