"""Try identities that need no oracle on random problems, and count what goes wrong."""

import signal
import textwrap
import time
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxnumerov as jn

from . import derivative_identities as derivatives
from . import value_identities as values
from .checks import Random
from .posing import DURATIONS, Answer, Model, Verdict, answer, describe, refusal
from .random_models import KINDS, draw

#: In seconds of processor time: a slow call, and the time after which a problem is stopped.
SLOW, TIME_LIMIT = 10.0, 60.0
BAD = ("silent", "refused", "slow", "crashed")


class Identity(NamedTuple):
    run: Callable[[Answer, Random], list[Verdict]]
    #: The share of the problems to which it applies on which it is tried.
    share: float
    applies: Callable[[Model], bool] = lambda model: True
    #: That share for coupled channels and singular ends, if it compiles for long there.
    costly_share: float | None = None


IDENTITIES = {
    "units": Identity(values.units, 0.4),
    "shift": Identity(values.shift, 0.4, lambda model: model.family in ("line", "periodic")),
    "zero": Identity(values.zero, 0.3, values.has_free_zero),
    "ends": Identity(values.ends, 0.4, values.has_generous_ends),
    "as-coupled": Identity(values.as_coupled, 0.3, values.fits_one_channel),
    "rotation": Identity(values.rotation, 0.4, lambda model: model.has_channels),
    "reused-grid": Identity(values.reused_grid, 0.15),
    "derivative": Identity(derivatives.on_chosen_grid, 0.3, costly_share=0.015),
    "grid-derivative": Identity(derivatives.on_given_grid, 0.08, costly_share=0.003),
    "jit": Identity(values.jit, 0.015, costly_share=0.01),
    "jit-derivative": Identity(derivatives.under_jit, 0.006, costly_share=0.002),
}
_ROTA = [kind for kind, (_, count) in KINDS.items() for _ in range(count)]


class Trial(NamedTuple):
    kind: str
    description: str
    verdicts: list[Verdict]


class _OutOfTime(BaseException):
    """It is no `Exception`, so that a solver that catches those cannot swallow it."""


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise _OutOfTime

    previous = signal.signal(signal.SIGPROF, stop)
    # The timer repeats, in case it first rings in a destructor, which ignores exceptions.
    signal.setitimer(signal.ITIMER_PROF, seconds, 1.0)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def _chosen(model: Model, rng: Random, only: str | None) -> list[str]:
    """The identities to try. If chance picks none, that is a change of units."""
    if only:
        return [only] if IDENTITIES[only].applies(model) else []
    names = []
    for name, identity in IDENTITIES.items():
        costly = identity.costly_share is not None and (model.has_channels or model.singular)
        share = identity.costly_share if costly else identity.share
        if rng.random() < share and identity.applies(model):
            names.append(name)
    return names or ["units"]


@contextmanager
def _recorded(name: str, verdicts: list[Verdict]) -> Iterator[None]:
    """Turns an exception, and each slow call, into a verdict."""
    token = DURATIONS.set(durations := [])
    try:
        yield
    except _OutOfTime:
        durations[:] = durations[:-1]
        verdicts.append(Verdict(name, "slow", "stopped at the time limit"))
        raise
    except Exception as error:
        outcome = "refused" if isinstance(error, jn.SolveError | ValueError) else "crashed"
        summary = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        verdicts.append(Verdict(name, outcome, summary, traceback.format_exc()))
    finally:
        DURATIONS.reset(token)
        verdicts += [Verdict(name, "slow", f"a call of {x:.0f} s") for x in durations if x > SLOW]


def check(
    seed: int, kind: str | None = None, identity: str | None = None, limit: float = TIME_LIMIT
) -> Trial:
    """One random problem. An identity draws the same numbers, whether or not it is tried alone."""
    kind, description, verdicts = kind or _ROTA[seed % len(_ROTA)], "", []
    rng, posed = np.random.default_rng(seed), None
    with warnings.catch_warnings(), suppress(_OutOfTime), _time_limit(limit):
        # Truncated tails and jumps that are not listed are part of the problems as posed.
        warnings.simplefilter("ignore", jn.SolveWarning)
        with _recorded("posed", verdicts):
            model = draw(kind, rng)
            description, posed = describe(model), answer(model)
            verdicts += [refusal("posed", status) for status in posed.status if status]
        if posed is not None and not posed.status.all():
            for name in _chosen(model, rng, identity):
                with _recorded(name, verdicts):
                    own = np.random.default_rng([seed, *name.encode()])
                    verdicts += IDENTITIES[name].run(posed, own)
    return Trial(kind, description, verdicts)


def _table(title: str, counts: dict[str, Counter[str]]) -> None:
    outcomes = ("right", *BAD, "open")
    print(f"\n{title:20}" + "".join(f"{x:>9}" for x in outcomes))
    for name, own in [*sorted(counts.items()), ("all", sum(counts.values(), Counter()))]:
        print(f"{name:20}" + "".join(f"{own[x]:9}" for x in outcomes))


def run(seeds: Iterable[int], kind: str | None, identity: str | None, show: bool) -> None:
    by_kind, by_identity = defaultdict(Counter), defaultdict(Counter)
    start, count = time.process_time(), 0
    for count, seed in enumerate(seeds, 1):
        trial = check(seed, kind, identity)
        if show:
            print(f"seed {seed}: {trial.description}")
        for verdict in trial.verdicts:
            by_kind[trial.kind][verdict.outcome] += 1
            by_identity[verdict.identity][verdict.outcome] += 1
            if show or verdict.outcome in BAD:
                print(f"seed {seed}: {trial.kind}, {', '.join(verdict[:3])}", flush=True)
            if show and verdict.detail:
                print(textwrap.indent(verdict.detail, "    "))
        if count % 200 == 0:
            # Compiled code would add up to gigabytes.
            jax.clear_caches()
    _table("identity", by_identity)
    _table("kind", by_kind)
    print(
        "\nSilent: ok and wrong. Refused: well posed, but not ok or an error."
        f"\nSlow: a call of over {SLOW:.0f} s. Crashed: an unexpected exception."
        "\nOpen: the survey had no sound reference."
        f"\n{count} problems took {(time.process_time() - start) / max(count, 1):.2f} s each."
        "\nTo see one, keep the other options and give --first-seed SEED --problems 1 --show."
    )
