"""A bank's accounts and payments: text ids, timestamps, decimal amounts and hubs, with rings and fans planted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.errors import whole_number
from stwig_spark.sources.generated.chunks import CHUNK, chunked_table

START, HOUR, DAY = 1_767_225_600, 3600, 86_400  # 2026-01-01 in UTC, in seconds
_PAYMENTS_PER_ACCOUNT, _ACCOUNTS_PER_HUB, _PAYMENTS_PER_PLANT = 20, 50, 5_000
_TO_HUBS, _FROM_HUBS = 0.10, 0.02  # shares of all payments
_HUB_FLATNESS = 10  # the hub of rank r is chosen in proportion to 1 / (r + this)
_COUNTRIES = ("NL", "DE", "FR", "ES", "IT", "BE", "PL", "SE")
_KINDS = {"Person": 0.88, "Business": 0.11, "Exchange": 0.01}  # and a hub is a Merchant
_CHANNELS = {"transfer": 0.55, "card": 0.38, "cash": 0.05, "refund": 0.02}
_CURRENCIES = {"EUR": 0.9, "USD": 0.07, "GBP": 0.03}


class Plant(NamedTuple):
    name: str
    sources: np.ndarray
    targets: np.ndarray
    delays: np.ndarray  # seconds
    cents: np.ndarray


def drawn(random: np.random.Generator, shares: dict[str, float], count: int) -> pa.Array:
    return pa.array(list(shares)).take(random.choice(len(shares), count, p=list(shares.values())))


def _digits(numbers: np.ndarray, width: int) -> pa.Array:
    return pc.utf8_lpad(pa.array(numbers).cast(pa.string()), width, "0")


def _countries(accounts: np.ndarray) -> pa.Array:
    return pa.array(_COUNTRIES).take(accounts % len(_COUNTRIES))


def ibans(accounts: np.ndarray) -> pa.Array:
    """Eighteen characters, like a Dutch IBAN. The factor is prime to 10, so no two numbers are alike.

    >>> ibans(np.array([1])).to_pylist()
    ['DE03BANK0387420489']
    """
    numbers = _digits(accounts * 387_420_489 % 10**10, 10)
    return pc.binary_join_element_wise(_countries(accounts), _digits(accounts % 97 + 2, 2), "BANK", numbers, "")


@dataclass(frozen=True)
class Payments:
    """Each chunk of rows has its own stream of random numbers and its own stretch of time, like a daily export.

    A planted ring has 3 to 6 payments in rising time within two days, each over 1,000 and 90 to 100% of the last.
    A planted fan has 3 to 8 payments of just under 1,000 to one account within an hour. Their `reference` starts with
    `ring` or `fan`.
    """

    payments: int
    accounts: int | None = None
    days: int = 90
    seed: int = 0
    least_plants: int = 2  # in a chunk

    def __post_init__(self) -> None:
        whole_number("payments", self.payments, 0, 1 << 50)
        whole_number("accounts", self._accounts, 10, 10**10)
        whole_number("days", self.days, 3, 36_500)
        whole_number("seed", self.seed, 0, 1 << 50)

    @property
    def _accounts(self) -> int:
        return max(self.payments // _PAYMENTS_PER_ACCOUNT, 10) if self.accounts is None else self.accounts

    @property
    def _hubs(self) -> int:
        return -(-self._accounts // _ACCOUNTS_PER_HUB)

    def _ends(self, random: np.random.Generator, count: int, at_hubs: float) -> np.ndarray:
        ranks = _HUB_FLATNESS * ((1 + self._hubs / _HUB_FLATNESS) ** random.random(count) - 1)
        return np.where(random.random(count) < at_hubs, ranks.astype(int), random.integers(self._accounts, size=count))

    def _plant(self, random: np.random.Generator, number: int, name: str) -> Plant:
        is_ring = number % 2 == 0
        size = random.integers(3, 7 if is_ring else 9)
        members = self._hubs + random.choice(self._accounts - self._hubs, size + 1, replace=False)
        delays = np.sort(random.choice(2 * DAY if is_ring else HOUR, size, replace=False))
        if is_ring:
            cents = random.integers(200_000, 900_000) * np.cumprod(random.uniform(0.91, 0.99, size))
            return Plant(f"ring {name}", members[:size], np.roll(members[:size], -1), delays, cents)
        cents = random.integers(90_000, 100_000, size)
        return Plant(f"fan {name}", members[:size], np.repeat(members[size], size), delays, cents)

    def payment_chunk(self, number: int) -> pa.RecordBatch:
        random, first = np.random.default_rng([self.seed, 1, number]), number * CHUNK
        count = min(CHUNK, self.payments - first)
        sources, targets = self._ends(random, count, _FROM_HUBS), self._ends(random, count, _TO_HUBS)
        targets = np.where(sources == targets, (targets + 1) % self._accounts, targets)
        seconds = ((first + random.random(count) * count) / self.payments * self.days * DAY).astype(np.int64)
        cents = np.ceil(random.lognormal(8.7, 1.5, count)).astype(np.int64)  # 3% are over 1,000
        references, at = _digits(first + np.arange(count), 12), 0
        names: list[str] = []
        for planted in range(min(count // 8, max(count // _PAYMENTS_PER_PLANT, self.least_plants))):
            plant = self._plant(random, planted, f"{number}-{planted // 2}")
            rows, start = slice(at, at + len(plant.cents)), min(seconds[at], (self.days - 2) * DAY)
            sources[rows], targets[rows], cents[rows] = plant.sources, plant.targets, plant.cents
            seconds[rows], at = start + plant.delays, rows.stop
            names += [plant.name] * len(plant.cents)
        columns = {
            "src": ibans(sources),
            "dst": ibans(targets),
            "ts": pa.array((START + seconds) * 10**6, pa.timestamp("us", "UTC")),
            "amount": pa.array(cents).cast(pa.decimal128(19, 0)).cast(pa.decimal128(12, 0)).view(pa.decimal128(12, 2)),
            "label": drawn(random, _CHANNELS, count),
            "currency": drawn(random, _CURRENCIES, count),
            "reference": pa.concat_arrays([pa.array(names, pa.string()), references[at:]]),
        }
        return pa.record_batch(list(columns.values()), names=list(columns)).take(np.argsort(seconds, kind="stable"))

    def account_chunk(self, number: int) -> pa.RecordBatch:
        random = np.random.default_rng([self.seed, 0, number])
        accounts = np.arange(number * CHUNK, min((number + 1) * CHUNK, self._accounts))
        kinds = pc.if_else(accounts < self._hubs, "Merchant", drawn(random, _KINDS, len(accounts)))
        columns = [ibans(accounts), kinds, _countries(accounts), pa.array(random.random(len(accounts)))]
        return pa.record_batch(columns, names=["id", "label", "country", "risk"])

    def tables(self, spark: Any) -> tuple[Any, Any]:
        """The accounts and the payments."""
        accounts = "id string, label string, country string, risk double"
        payments = "src string, dst string, ts timestamp, amount decimal(12, 2), label string, currency string"
        return (
            chunked_table(spark, self._accounts, self.account_chunk, accounts),
            chunked_table(spark, self.payments, self.payment_chunk, f"{payments}, reference string"),
        )
