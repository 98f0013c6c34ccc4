"""S3, and stores that speak its protocol, reached as the session's Hadoop settings say."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from stwig_spark.paths import local_path, scheme_of
from stwig_spark.runtime.pyspark_insides import hadoop_configuration, is_connect
from stwig_spark.sources.request import Unsupported

_SCHEMES = ("s3a", "s3")
# These find the host's own credentials, as Arrow does. Any other could give Spark fewer rights than the host has.
_USUAL_PROVIDERS = re.compile(r"(TemporaryAWS|SimpleAWS|EnvironmentVariable|IAMInstance)CredentialsProvider$")
_SECONDS_TO_CONNECT = 5


@dataclass(frozen=True)
class ObjectStore:
    bucket: str
    endpoint: str | None
    region: str | None
    access_key: str | None = field(repr=False)
    secret_key: str | None = field(repr=False)
    session_token: str | None = field(repr=False)

    @cached_property
    def system(self) -> Any:
        from pyarrow import fs

        return fs.S3FileSystem(
            access_key=self.access_key,
            secret_key=self.secret_key,
            session_token=self.session_token,
            region=self.region or fs.resolve_s3_region(self.bucket),
            endpoint_override=self.endpoint,
            connect_timeout=_SECONDS_TO_CONNECT,
        )

    @property
    def delta_options(self) -> dict[str, str]:
        names = ("endpoint", "region", "access_key_id", "secret_access_key", "session_token")
        values = (self.endpoint, self.region, self.access_key, self.secret_key, self.session_token)
        return {f"aws_{name}": value for name, value in zip(names, values) if value} | {"allow_http": "true"}


def store_of(spark: Any, root: str) -> ObjectStore | None:
    """None for a mounted file system. Raises `Unsupported`."""
    if local_path(root):
        return None
    if scheme_of(root) not in _SCHEMES:
        raise Unsupported("the files are neither on a mounted file system nor in S3")
    if is_connect(spark):
        raise Unsupported("a Connect client cannot see how Spark reaches the files")
    bucket, settings = root.split("/")[2], hadoop_configuration(spark)

    def setting(name: str) -> str | None:
        return settings.getTrimmed(f"fs.s3a.bucket.{bucket}.{name}") or settings.getTrimmed(f"fs.s3a.{name}") or None

    if not all(map(_USUAL_PROVIDERS.search, re.findall(r"[\w.$]+", setting("aws.credentials.provider") or ""))):
        raise Unsupported("only Spark has the files' credentials")
    endpoint, region = setting("endpoint"), setting("endpoint.region")
    if endpoint and endpoint.rstrip("/").endswith("s3.amazonaws.com"):  # Hadoop's default, which knows no region
        endpoint = None
    if endpoint and "://" not in endpoint:
        endpoint = f"{'http' if setting('connection.ssl.enabled') == 'false' else 'https'}://{endpoint}"
    keys = map(setting, ("access.key", "secret.key", "session.token"))
    return ObjectStore(bucket, endpoint, region or (endpoint and "us-east-1"), *keys)


def path_within(store: ObjectStore | None, path: str) -> str:
    """As Arrow names the file, on the mounted file system or in that store."""
    if not store and (local := local_path(path)):
        return str(local)
    if store and scheme_of(path) in _SCHEMES and path.split("/")[2] == store.bucket:
        return path.partition("://")[2]
    raise Unsupported("the files lie in several places")
