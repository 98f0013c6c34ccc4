"""What SQL depends on beside its row: chance, the clock, the session or another table.

These are the only lists of Spark's scalar functions, up to 4.3.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence

from sqlglot import exp

from stwig_spark.language.steps import QUOTED_SQL
from stwig_spark.text import unbackticked

# These may differ between two evaluations on one row.
_VOLATILE = {"rand", "randn", "random", "randstr", "uniform", "uuid", "randomuuid", "shuffle", "reflect"}
_VOLATILE |= {"try_reflect", "java_method", "monotonically_increasing_id", "spark_partition_id"}
_VOLATILE |= {"input_file_name", "row_number"}
# These may differ between two queries. Most can be written without brackets.
_STABLE = {"now", "curdate", "current_date", "current_time", "current_timestamp", "localtime", "user"}
_STABLE |= {"localtimestamp", "current_user", "session_user", "current_path", "current_schema"}
_STABLE |= {"current_catalog", "current_database"}
# These depend only on their arguments, and on the session's time zone.
_NAMES = """
abs acos acosh add_months aes_decrypt aggregate and any array array_append array_compact array_contains array_distinct
array_except array_insert array_intersect array_join array_max array_min array_position array_prepend array_remove
array_repeat array_size array_sort array_union arrays_overlap arrays_zip ascii asin asinh assert_true atan atan2 atanh
base64 between bigint bin binary bit_count bit_get bit_length boolean bround btrim cardinality case cast cbrt ceil
ceiling char char_length character_length chr coalesce concat concat_ws contains conv convert_timezone cos cosh cot
crc32 csc current_timezone date date_add date_diff date_format date_from_unix_date date_part date_sub date_trunc dateadd
datediff datepart day dayofmonth dayofweek dayofyear decimal decode degrees div double e element_at elt encode endswith
equal_null exists exp expm1 extract factorial filter find_in_set flatten float floor forall format_number format_string
from_csv from_json from_unixtime from_utc_timestamp get get_json_object getbit greatest hash hex hour hypot if ifnull
ilike in initcap instr int isnan isnotnull isnull json_array_length json_object_keys json_tuple last_day lcase least
left len length levenshtein like ln locate log log10 log1p log2 lower lpad ltrim luhn_check make_date make_dt_interval
make_interval make_timestamp make_timestamp_ltz make_timestamp_ntz make_ym_interval map map_concat map_contains_key
map_entries map_filter map_from_arrays map_from_entries map_keys map_values map_zip_with mask md5 minute mod month
months_between named_struct nanvl negative next_day not nullif nvl nvl2 octet_length or overlay parse_url pi pmod
position positive pow power printf quarter radians raise_error reduce regexp regexp_count regexp_extract
regexp_extract_all regexp_instr regexp_like regexp_replace regexp_substr repeat replace reverse right rint rlike round
rpad rtrim schema_of_csv schema_of_json sec second sentences sequence sha sha1 sha2 shiftleft shiftright
shiftrightunsigned sign signum sin sinh size slice smallint some sort_array soundex space split split_part sqrt
startswith str_to_map string struct substr substring substring_index tan tanh timediff timestamp timestamp_micros
timestamp_millis timestamp_seconds timestampadd timestampdiff tinyint to_binary to_char to_csv to_date to_json to_number
to_timestamp to_timestamp_ltz to_timestamp_ntz to_unix_timestamp to_utc_timestamp to_varchar transform transform_keys
transform_values translate trim trunc try_add try_aes_decrypt try_cast try_divide try_element_at try_multiply
try_subtract try_to_binary try_to_number try_to_timestamp typeof ucase unbase64 unhex unix_date unix_micros unix_millis
unix_seconds unix_timestamp upper url_decode url_encode weekday weekofyear when width_bucket xpath xpath_boolean
xpath_double xpath_float xpath_int xpath_long xpath_number xpath_short xpath_string xxhash64 year zip_with
"""
_IMMUTABLE = frozenset(_NAMES.split())
_CLOCKS_WITHOUT_ARGUMENTS = {"unix_timestamp", "timestamp", "date", "datetime", "localdatetime"}
_SUBQUERY_STARTS = {"select", "table", "from", "with"}
_RELATIVE_DAYS = {"now", "today", "yesterday", "tomorrow"}  # Spark casts these texts to dates and times
# A bracket after one of these is no call.
_KEYWORDS = {"all", "as", "both", "dec", "distinct", "else", "for", "from", "interval", "is", "leading", "numeric"}
_KEYWORDS |= {"character", "placing", "then", "trailing", "varchar"}
_TIME_UNITS = {"year", "quarter", "month", "week", "day", "dayofyear", "hour", "minute", "second", "millisecond"}
_TIME_UNITS |= {"microsecond"}


_GAP = r"(?:\s|--[^\n]*|/\*.*?\*/)*"
_VOLATILE_CALL = re.compile(
    rf"`?\b({'|'.join(sorted(_VOLATILE))})`?{_GAP}\(|{QUOTED_SQL}|--[^\n]*|/\*.*?\*/", re.S | re.I
)
# In Spark's plan of a DataFrame. `f(x)#7` is a Python UDF.
_UNREPEATABLE = re.compile(
    rf"\b({'|'.join(sorted(_VOLATILE | _STABLE))}|unix_timestamp|\w*udf\w*)\(|\)#\d+|-subquery#", re.IGNORECASE
)


def is_volatile(sql: str) -> bool:
    """Whether two evaluations on one row may differ, so that it may be neither repeated nor moved."""
    return any(found[1] for found in _VOLATILE_CALL.finditer(sql))


def may_differ_between_reads(plan: str) -> bool:
    return bool(_UNREPEATABLE.search(plan))


def reads_chance_or_clock(function: str, has_arguments: bool) -> bool:
    """Of a function that is known, in SQL or in Cypher. Its name is in lower case."""
    return function in _VOLATILE or (function in _CLOCKS_WITHOUT_ARGUMENTS and not has_arguments)


def _volatile_words(words: Sequence[str], names: Collection[str]) -> Iterator[str]:
    """Calls go by the tokens, since SQLGlot renames some functions and knows others that Spark lacks."""
    padded = ["", *(unbackticked(word).casefold() for word in words), "", ""]
    for before, word, after, beyond, written in zip(padded, padded[1:], padded[2:], padded[3:], words):
        is_call = after == "(" and (written.isidentifier() or written.startswith("`")) and word not in _KEYWORDS
        is_unknown = before == "." or word not in _IMMUTABLE
        if is_call and (is_unknown or reads_chance_or_clock(word, has_arguments=beyond != ")")):
            yield f"{written}()"
        elif word in _SUBQUERY_STARTS and before == "(" and word not in names and not written.startswith("`"):
            yield "a subquery"
        elif word in _STABLE and "." not in (before, after) and word not in names:
            yield written
        elif word == "$":
            yield "a Spark setting"


def _volatile_nodes(tree: exp.Expression, names: Collection[str]) -> Iterator[str]:
    parameters = {name.name.casefold() for function in tree.find_all(exp.Lambda) for name in function.expressions}
    for column in tree.find_all(exp.Column):
        # A longer name that is not the pattern's is refused when the condition is bound.
        if len(column.parts) == 1 and column.name.casefold() not in {*names, *parameters, *_TIME_UNITS}:
            yield f"{column.name}, which is no name in the pattern"
    for literal in tree.find_all(exp.Literal):
        is_plain_text = isinstance(literal.parent, exp.EQ | exp.NEQ | exp.In | exp.Like | exp.ILike)
        if literal.is_string and literal.name.strip().casefold() in _RELATIVE_DAYS and not is_plain_text:
            yield repr(literal.name)


def volatile_part(words: Sequence[str], tree: exp.Expression | None, names: Collection[str]) -> str | None:
    """What may give a parsed SQL condition another answer for the same rows of the pattern's `names`.

    >>> volatile_part("is_sanctioned ( t . dst )".split(), None, ["t"]), volatile_part("abs ( 1 )".split(), None, [])
    ('is_sanctioned()', None)
    """
    if not words:
        return "text that cannot be parsed"
    names = {name.casefold() for name in names}
    return next(_volatile_words(words, names), None) or next(_volatile_nodes(tree, names) if tree else iter(()), None)
