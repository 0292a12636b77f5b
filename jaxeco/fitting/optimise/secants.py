"""Correct Gauss and Newton's curvature by how the slope really changed over the last steps.

It leaves out a term that grows with the residuals, so near a minimum it gains digits only slowly. The correction is
that of Broyden, Fletcher, Goldfarb and Shanno, made afresh at each step, so that nothing stale builds up.
"""

import numpy as np

_REMEMBERED = 8  # steps
_NEAR = 1.0  # only a step that changes the cost by less than this is short enough to measure a curvature
# A curvature that differs by more than this factor from the one expected is put down to a kink, or to rounding.
_PLAUSIBLE = 10.0


class Secants:
    """For each guess of a descent."""

    def __init__(self, guesses: int, unknowns: int) -> None:
        self._steps, self._changes = np.zeros((2, _REMEMBERED, guesses, unknowns))

    def add(self, guesses: np.ndarray, step: np.ndarray, change_of_slope: np.ndarray, fall: np.ndarray) -> None:
        is_near = (np.abs(fall) < _NEAR)[:, None]
        for history, new in ((self._steps, step), (self._changes, change_of_slope)):
            history[:, guesses] = np.where(is_near, np.concatenate([history[1:, guesses], new[None]]), 0)

    def corrected(self, guesses: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        for step, change in zip(self._steps[:, guesses], self._changes[:, guesses], strict=True):
            if step.any():
                image = (curvature @ step[..., None])[..., 0]
                expected, measured = np.sum(step * image, axis=1), np.sum(step * change, axis=1)
                is_usable = (measured < _PLAUSIBLE * expected) & (expected < _PLAUSIBLE * measured)
                gained, lost = (
                    vector / np.sqrt(np.where(is_usable, size, np.inf))[:, None]
                    for vector, size in ((change, measured), (image, expected))
                )
                curvature = curvature + np.stack([gained, lost], axis=2) @ np.stack([gained, -lost], axis=1)
        return curvature
