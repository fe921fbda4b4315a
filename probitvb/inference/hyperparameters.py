"""Hyperparameters θ: whatever the Gaussian prior or the likelihood's bounds depend on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from ..linalg.core import Core, LinearSolve, Space
from ..utils.types import Array


class FixedPoint(Protocol):
    """EP's approximation of one space."""

    @property
    def core(self) -> Core: ...

    @property
    def reaction(self) -> LinearSolve: ...

    @property
    def cavity_mean(self) -> Array:
        """Of each linear predictor, without one observation of its row."""

    @property
    def spread(self) -> Array:
        """The sd of each latent, without one observation of its row."""


class Hyperparameters(ABC):
    """A family of spaces, one for each θ."""

    @abstractmethod
    def space(self, theta: Array) -> Space:
        """The problem with θ taken as known."""

    def log_prior(self, theta: Array) -> Array:
        """The log density of θ, which is (d,) or (d, draws). By default it is flat."""
        return np.zeros(theta.shape[1:])

    @abstractmethod
    def slopes(self, theta: Array, fit: FixedPoint) -> Array:
        """The gradient of the log evidence. At a fixed point the sites' change does not enter."""
