"""Boundary conditions. Each gives the state of a solution at its end of the interval."""

from .base import ChannelSite, Condition, End, Site, Start
from .decaying import Decaying
from .incoming import Incoming
from .origin import Origin
from .principal import Principal
from .remote import Remote
from .robin import Robin, WeakRobin
from .wall import Wall

__all__ = [
    "ChannelSite",
    "Condition",
    "Decaying",
    "End",
    "Incoming",
    "Origin",
    "Principal",
    "Remote",
    "Robin",
    "Site",
    "Start",
    "Wall",
    "WeakRobin",
]
