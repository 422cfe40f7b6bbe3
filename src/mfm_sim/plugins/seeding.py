"""Seeding every random number generator of a replication."""

import contextlib
import hashlib
import random
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

ReseedFunction = Callable[[Mapping[str, Any]], None]
"""A function that seeds each of the given generators from its name."""


def make_seed_sequence(
    seed: int, data_identity: str, replication: int, stream: int
) -> np.random.SeedSequence:
    """Return the seed of one random stream.

    It is independent of the grid, the methods, the execution order and the workers.
    """
    words = np.frombuffer(hashlib.sha256(data_identity.encode()).digest()[:16], "<u4").tolist()
    return np.random.SeedSequence(seed, spawn_key=(*words, replication, stream))


def derive_r_seed(sequence: np.random.SeedSequence) -> int:
    """Return the seed for R: the first `random.getrandbits(31)` under `seed_global_generators`."""
    return random.Random(random.Random(sequence.generate_state(4).tobytes()).getrandbits(128)).getrandbits(31)


def _seed_generator(generator: Any, source: random.Random, stack: contextlib.ExitStack) -> None:
    generator = getattr(generator, "bit_generator", generator)
    stack.callback(generator.__setstate__, generator.__getstate__())
    if isinstance(generator, np.random.BitGenerator):
        generator.__setstate__(type(generator)(source.getrandbits(128)).__getstate__())  # type: ignore[attr-defined]
    else:
        generator.seed(source.getrandbits(32))


def _make_seed_method(source: random.Random) -> Callable[..., None]:
    """Return a replacement for `Random.seed` whose default seed comes from `source`, not from the OS."""
    original_seed = random.Random.seed

    def seed_instance(self: random.Random, a: Any = None, version: int = 2) -> None:
        original_seed(self, source.getrandbits(128) if a is None else a, version)

    return seed_instance


@contextlib.contextmanager
def _patch_attribute(owner: object, name: str, replacement: object) -> Iterator[None]:
    """Set an attribute of a module or class. On exit, restore it, or delete it if it did not exist."""
    original = vars(owner).get(name)
    setattr(owner, name, replacement)
    try:
        yield
    finally:
        if original is None:
            delattr(owner, name)
        else:
            setattr(owner, name, original)


@contextlib.contextmanager
def seed_global_generators(
    sequence: np.random.SeedSequence,
    ordered_generators: Iterable[Any] = (),
    named_generators: Mapping[str, Any] | None = None,
) -> Iterator[ReseedFunction]:
    """Seed all generators that user code can draw from, and restore their states on exit.

    This covers `numpy.random.*`, `random.*`, generators created without a seed, and the given generators. The
    seeding order must not change, or the same seed would produce different data.
    """
    entropy = sequence.generate_state(4).tobytes()
    source = random.Random(entropy)
    with contextlib.ExitStack() as stack:

        def reseed_generators(generators: Mapping[str, Any]) -> None:
            for name, generator in generators.items():
                _seed_generator(generator, random.Random(entropy + name.encode()), stack)

        reseed_generators(named_generators or {})
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        random.seed(source.getrandbits(128))
        np.random.seed(source.getrandbits(32))
        for generator in ordered_generators:
            _seed_generator(generator, source, stack)
        # A generator created without a seed uses OS entropy, and neither NumPy nor `random` has a hook
        # to prevent that, so the two functions that request the entropy are patched.
        stack.enter_context(_patch_attribute(np.random.bit_generator, "randbits", source.getrandbits))
        stack.enter_context(
            _patch_attribute(random.Random, "seed", _make_seed_method(random.Random(entropy + b"Random")))
        )
        yield reseed_generators
