"""Stock by age, as text or as a picture. Neither needs a graphics library."""

import numpy as np

from perish_env.common.compiled import Integers
from perish_env.errors import unknown
from perish_env.spaces.interface import Interface

RENDER_MODES = ["ansi", "rgb_array"]
_BAR_CHARACTERS = 40
_HEIGHT = 240
_WIDTH = 400
_MARGIN = 16
_OLDEST = np.array([213, 94, 0])
_NEWEST = np.array([0, 158, 115])
_UNDER_WAY = np.array([160, 170, 185])


def check_render_mode(mode: str | None) -> str | None:
    """Return ``mode`` if the environments have it."""
    if mode is not None and mode not in RENDER_MODES:
        raise ValueError(unknown("render_mode", mode, RENDER_MODES))
    return mode


def frame(mode: str | None, interface: Interface, state: Integers, day: int) -> str | np.ndarray | None:
    """What ``render`` returns for one copy."""
    if mode is None:
        return None
    return _text(interface, state, day) if mode == "ansi" else _picture(interface, state)


def _text(interface: Interface, state: Integers, day: int) -> str:
    grid = interface.grid
    lines = []
    if grid.days > 1:
        lines.append(f"day {day} of a cycle of {grid.days}" if grid.chain.is_cycle else f"regime {day} of {grid.days}")
    for entry, steps in enumerate(state.tolist()):
        label = grid.entry_names[entry]
        bar = ("#" if entry < grid.ages else ".") * _length(interface, steps, _BAR_CHARACTERS)
        lines.append(f"{label:<14}{grid.to_units(steps):>8g} {bar}".rstrip())
    if not state.size:
        lines.append("no stock carries over")
    return "\n".join(lines) + "\n"


def _length(interface: Interface, steps: int, full: int) -> int:
    """Of a bar, which is ``full`` at the largest order and beyond."""
    return min(-(-steps * full // interface.largest_order), full)


def _picture(interface: Interface, state: Integers) -> np.ndarray:
    """A bar for each entry, from orange (about to expire) to green (fresh), and grey while under way."""
    ages = interface.grid.ages
    slot = max((_WIDTH - 2 * _MARGIN) // max(state.size, 1), 2)
    image = np.full((_HEIGHT, max(_WIDTH, 2 * _MARGIN + slot * state.size), 3), 255, np.uint8)
    floor = _HEIGHT - _MARGIN
    image[floor : floor + 2, _MARGIN:-_MARGIN] = 60
    for entry, steps in enumerate(state.tolist()):
        freshness = entry / max(ages - 1, 1) if interface.grid.expires else 1.0
        colour = _OLDEST + freshness * (_NEWEST - _OLDEST) if entry < ages else _UNDER_WAY
        height = _length(interface, steps, floor - _MARGIN)
        left = _MARGIN + entry * slot + slot // 8
        image[floor - height : floor, left : left + max(slot * 3 // 4, 1)] = colour
    return image
