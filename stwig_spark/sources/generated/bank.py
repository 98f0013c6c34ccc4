"""A bank's warehouse: several tables with their own keys, outside parties and cash, and with typologies planted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stwig_spark.errors import whole_number
from stwig_spark.sources.generated.chunks import CHUNK, chunked_table
from stwig_spark.sources.generated.payments import DAY, HOUR, START, Payments, Plant, drawn, ibans

TABLES = ("customers", "accounts", "ownership", "logins", "watchlist", "payments")
DEFINITION = """\
CREATE PROPERTY GRAPH bank
  VERTEX TABLES (
    'customers' KEY (customer_id) LABEL Customer,
    'accounts' KEY (iban) LABEL Account,
    Device WITHOUT TABLE,
    Watchlist WITHOUT TABLE
  )
  EDGE TABLES (
    'payments' KEY (txn_id)
      SOURCE KEY (payer) REFERENCES accounts DESTINATION KEY (payee) REFERENCES accounts LABEL PAID,
    'accounts' AS holdings KEY (iban)
      SOURCE KEY (customer_id) REFERENCES customers DESTINATION KEY (iban) REFERENCES accounts
      LABEL HOLDS NO PROPERTIES,
    'ownership' KEY (owner_id, company_id)
      SOURCE KEY (owner_id) REFERENCES customers DESTINATION KEY (company_id) REFERENCES customers LABEL OWNS,
    'logins'
      SOURCE KEY (customer_id) REFERENCES customers DESTINATION KEY (device_id) REFERENCES Device LABEL USED,
    'watchlist' KEY (customer_id, list_name)
      SOURCE KEY (customer_id) REFERENCES customers DESTINATION KEY (list_name) REFERENCES Watchlist LABEL LISTED
  )
"""
_OUTSIDE = 6  # one account in so many banks elsewhere, which gives a third of the payments an outside party
_SEGMENTS = {"retail": 0.89, "business": 0.1, "private": 0.01}
_CUSTOMERS_PER_OWNER, _CUSTOMERS_PER_LISTED, _CUSTOMERS_PER_MULE, _LOGINS_PER_CUSTOMER = 20, 500, 200, 3


def _is_ours(accounts: np.ndarray) -> np.ndarray:
    return accounts % _OUTSIDE != _OUTSIDE - 1


def _holders(accounts: np.ndarray) -> np.ndarray:
    """Of six accounts in a row, the first two have one holder, and the last has none here."""
    return accounts // _OUTSIDE * 4 + np.maximum(accounts % _OUTSIDE - 1, 0)


def _times(seconds: np.ndarray) -> pa.Array:
    return pa.array((START + seconds) * 10**6, pa.timestamp("us", "UTC"))


@dataclass(frozen=True)
class _BankPayments(Payments):
    """Besides rings and fans it plants a `round trip` from one account of a customer to the other, as a ring is.

    `structuring` is four to six cash deposits of 9,000 to 10,000 within two days.
    """

    def _plant(self, random: np.random.Generator, number: int, name: str) -> Plant:
        plant = super()._plant(random, 0 if number % 4 == 2 else number % 4, name)
        if number % 4 < 2:
            return plant
        # The first of two accounts of one customer, which none of the plant's others is.
        free = np.setdiff1d(
            np.arange(self._hubs // _OUTSIDE + 1, self._accounts // _OUTSIDE), plant.sources // _OUTSIDE
        )
        first = _OUTSIDE * random.choice(free)
        if number % 4 == 2:
            path = np.array([first, *plant.sources[1:], first + 1])
            return plant._replace(name=f"round trip {name}", sources=path[:-1], targets=path[1:])
        size = random.integers(4, 7)
        delays, cents = np.sort(random.choice(48 * HOUR, size, replace=False)), random.integers(900_000, 10**6, size)
        return Plant(f"structuring {name}", np.repeat(first + 1, size), np.repeat(first, size), delays, cents)


@dataclass(frozen=True)
class Bank:
    """A planted payment's `reference` starts with `ring`, `fan`, `round trip` or `structuring`.

    Cash has no payer, and an outside party has no row in `accounts`. A device whose id starts with `shared` is planted
    too, and is used by five customers.
    """

    payments: int
    days: int = 90
    seed: int = 0

    def __post_init__(self) -> None:
        whole_number("payments", self.payments, 1_000, 1 << 50)
        _ = self._model

    @cached_property
    def _accounts(self) -> int:
        return max(self.payments // 20, 120) // _OUTSIDE * _OUTSIDE

    @property
    def _customers(self) -> int:
        return self._accounts // _OUTSIDE * 4

    @cached_property
    def _model(self) -> Payments:
        return _BankPayments(self.payments, self._accounts, self.days, self.seed, least_plants=4)

    def _chunk(self, table: str, number: int, rows: int) -> tuple[np.random.Generator, np.ndarray]:
        random = np.random.default_rng([self.seed, 2 + TABLES.index(table), number])
        return random, np.arange(number * CHUNK, min((number + 1) * CHUNK, rows))

    def customer_chunk(self, number: int) -> pa.RecordBatch:
        random, ids = self._chunk("customers", number, self._customers)
        names = pc.binary_join_element_wise("Customer", pa.array(ids).cast(pa.string()), " ")
        columns = [pa.array(ids), names, drawn(random, _SEGMENTS, len(ids)), pa.array(random.random(len(ids)))]
        return pa.record_batch(columns, names=["customer_id", "name", "segment", "risk"])

    def account_chunk(self, number: int) -> pa.RecordBatch:
        random, accounts = self._chunk("accounts", number, self._accounts)
        accounts = accounts[_is_ours(accounts)]
        opened = pa.array(START // DAY - random.integers(1, 3_650, len(accounts)), pa.int32()).cast(pa.date32())
        kinds = drawn(random, {"current": 0.8, "savings": 0.2}, len(accounts))
        return pa.record_batch(
            [ibans(accounts), pa.array(_holders(accounts)), kinds, opened],
            names=["iban", "customer_id", "kind", "opened"],
        )

    def ownership_chunk(self, number: int) -> pa.RecordBatch:
        """An owner has a lesser id than its company, and is often a company itself."""
        random, rows = self._chunk("ownership", number, self._customers // _CUSTOMERS_PER_OWNER)
        companies = rows * _CUSTOMERS_PER_OWNER + _CUSTOMERS_PER_OWNER - 1
        owners = random.integers(companies)
        owners = np.where((random.random(len(rows)) < 0.4) & (rows > 0), companies - _CUSTOMERS_PER_OWNER, owners)
        shares = pa.array(random.integers(25, 101, len(rows)) / 100)
        return pa.record_batch(
            [pa.array(owners), pa.array(companies), shares], names=["owner_id", "company_id", "share"]
        )

    def login_chunk(self, number: int) -> pa.RecordBatch:
        random, rows = self._chunk("logins", number, self._customers * _LOGINS_PER_CUSTOMER)
        customers = rows // _LOGINS_PER_CUSTOMER
        is_shared = (customers % _CUSTOMERS_PER_MULE < 5) & (rows % _LOGINS_PER_CUSTOMER == 0)
        numbers = pa.array(np.where(is_shared, customers // _CUSTOMERS_PER_MULE, customers)).cast(pa.string())
        devices = pc.binary_join_element_wise(pc.if_else(is_shared, "shared", "device"), numbers, "-")
        times = _times(random.integers(self.days * DAY, size=len(rows)))
        return pa.record_batch([pa.array(customers), devices, times], names=["customer_id", "device_id", "logged_at"])

    def watchlist_chunk(self, number: int) -> pa.RecordBatch:
        random, rows = self._chunk("watchlist", number, -(-self._customers // _CUSTOMERS_PER_LISTED))
        customers = np.minimum(
            rows * _CUSTOMERS_PER_LISTED + random.integers(_CUSTOMERS_PER_LISTED, size=len(rows)), self._customers - 1
        )
        lists = drawn(random, {"sanctions": 0.2, "pep": 0.8}, len(rows))
        return pa.record_batch([pa.array(customers), lists], names=["customer_id", "list_name"])

    def payment_chunk(self, number: int) -> pa.RecordBatch:
        rows = self._model.payment_chunk(number)
        is_planted = pc.match_substring(rows["reference"], " ")
        channels = pc.if_else(
            pc.starts_with(rows["reference"], "structuring"), "cash", pc.if_else(is_planted, "transfer", rows["label"])
        )
        columns = {
            "txn_id": pa.array(number * CHUNK + np.arange(len(rows))),
            "payer": pc.if_else(pc.equal(channels, "cash"), pa.scalar(None, pa.string()), rows["src"]),
            "payee": rows["dst"],
            "booked_at": rows["ts"],
            "amount": rows["amount"],
            "channel": channels,
            "reference": rows["reference"],
        }
        return pa.record_batch(list(columns.values()), names=list(columns))

    def tables(self, spark: Any) -> tuple[Any, ...]:
        """In the order of `TABLES`."""
        customers = self._customers
        payments = "txn_id long, payer string, payee string, booked_at timestamp, amount decimal(12, 2), channel string"
        described = (
            (customers, self.customer_chunk, "customer_id long, name string, segment string, risk double"),
            (self._accounts, self.account_chunk, "iban string, customer_id long, kind string, opened date"),
            (customers // _CUSTOMERS_PER_OWNER, self.ownership_chunk, "owner_id long, company_id long, share double"),
            (
                customers * _LOGINS_PER_CUSTOMER,
                self.login_chunk,
                "customer_id long, device_id string, logged_at timestamp",
            ),
            (-(-customers // _CUSTOMERS_PER_LISTED), self.watchlist_chunk, "customer_id long, list_name string"),
            (self.payments, self.payment_chunk, f"{payments}, reference string"),
        )
        return tuple(chunked_table(spark, *table) for table in described)
