"""The files of a store in S3, Google Cloud Storage or Azure, reached through the obstore library.

`open_files` makes a `Bucket` for a URL. Credentials come from the environment, and never reach a store or a message.

A bucket has no locks. So the *root*, the key `zarr.json` that names the store's current state, is written on the
condition that it still has the version that was last seen. Of two writers, only one can then succeed.
"""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

from gpuswitch.store.files import ROOT, TransientFault, second_writer
from gpuswitch.support.checks import one_of
from gpuswitch.support.errors import InputError, StoreError

SCHEMES = ("s3", "s3a", "gs", "az", "azure", "abfs", "abfss")
# obstore is optional, so its own types for these settings, and for the version of an object, are not named here.
RETRIES: Any = {"max_retries": 6, "retry_timeout": timedelta(seconds=60)}
# Responses that a retry would get too: redirects, all 4xx but 408 (timeout) and 429 (too many requests), 501 (not
# implemented) and 507 (insufficient storage). For a redirect without a location, obstore reports no status code.
REFUSAL = r"status code: (3\d\d|4(?!08|29)\d\d|501|507)|redirect without LOCATION"
ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")  # in order of precedence
# The one form of URL in which "@" follows a container's name instead of credentials.
AZURE_CONTAINER_PREFIX = r"^abfss?://[\w$-]+@(?=[\w-]+\.(dfs|blob)\.(core\.windows\.net|fabric\.microsoft\.com)(/|$))"
LONGEST_MESSAGE = 300  # characters


class Bucket:
    """An implementation of `Files` on the objects under one URL."""

    needs_lease = True
    was_uncommitted = False

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        if "@" in re.sub(AZURE_CONTAINER_PREFIX, "", url) or parts.query or parts.fragment:
            raise InputError("a store's URL must hold no credentials or options; set them in the environment")
        one_of("URL scheme", parts.scheme, SCHEMES)
        try:
            from obstore.store import from_url
        except ImportError:
            raise InputError('URLs need obstore: run pip install ".[cloud]" in a clone of gpuswitch') from None

        self.name = url
        endpoint = next(filter(None, map(os.environ.get, ENDPOINT_VARIABLES)), "")
        options: Any = {"allow_http": True} if endpoint.startswith("http://") else None
        with self._translating_errors():
            self._store = from_url(url.rstrip("/"), client_options=options, retry_config=RETRIES)
        self._root_version: Any = None  # as last read or written
        self._unconfirmed: set[bytes] = set()  # roots that were sent, and may have arrived

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turn any error of obstore into a StoreError or TransientFault that holds no credentials."""
        try:
            yield
        except StoreError:
            raise
        except Exception as error:
            error_type = TransientFault if _is_transient(error) else StoreError
            # The original is not chained, because a server's reply can quote the access key that it was sent.
            raise error_type(f"cannot use {self.name}: {_without_secrets(error)}") from None

    def get(self, key: str) -> bytes | None:
        """Return the bytes under a key, or None. Reading the root also notes its version, for `put_root`."""
        with self._translating_errors():
            try:
                reply = self._store.get(key)
            except FileNotFoundError:
                return None
            if key == ROOT:
                self._root_version = _version_of(reply.meta)
            return bytes(reply.bytes())

    def put(self, key: str, data: bytes) -> None:
        """Write a key in a single request, which the service applies whole or not at all."""
        with self._translating_errors():
            self._store.put(key, data, use_multipart=False)

    def put_root(self, data: bytes) -> None:
        """Replace the root, unless another writer has done so since it was last read or written."""
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        self._unconfirmed.add(data)
        with self._translating_errors():
            try:
                reply = self._store.put(ROOT, data, mode=self._root_version or "create")
                self._root_version = _version_of(reply)
            except (AlreadyExistsError, PreconditionError):
                self._settle_conflict(data)
        self._unconfirmed.clear()

    def _settle_conflict(self, data: bytes) -> None:
        """Find out why the conditional write of the root `data` failed, and complete it if the cause was ours.

        A write that arrived, but whose reply was lost, makes the next attempt fail its own condition.
        """
        reply = self._store.get(ROOT)
        version = _version_of(reply.meta)
        found = bytes(reply.bytes())
        if version == self._root_version:
            raise TransientFault(f"cannot use {self.name}: a conditional write met another request") from None
        if found not in self._unconfirmed:
            raise second_writer(self.name) from None
        self._root_version = version
        if found != data:  # what arrived was an earlier root of ours
            self.put_root(data)

    def delete(self, key: str) -> None:
        """Remove a key, if it exists."""
        with self._translating_errors():
            try:
                self._store.delete(key)
            except FileNotFoundError:
                return

    def keys(self) -> list[str]:
        """Return every key under the URL."""
        with self._translating_errors():
            return [item["path"] for page in self._store.list() for item in page]

    def is_empty(self) -> bool:
        """Return whether there are no keys under the URL."""
        with self._translating_errors():
            return not any(self._store.list(chunk_size=1))

    def lock(self) -> None:
        """Do nothing. Buckets have no locks, so the writer's lease and the condition in `put_root` do that work."""

    def unlock(self) -> None:
        """Do nothing, since there is no lock."""


def _version_of(metadata: Mapping[str, Any]) -> dict[str, str]:
    """Return an object's version, in the form that a conditional write takes.

    obstore gives None for a field that a service lacks, but does not accept None in return.
    """
    return {name: metadata[name] for name in ("e_tag", "version") if metadata[name] is not None}


def _message_of(error: Exception) -> str:
    """Return an error's message, without the dump of internals that obstore appends."""
    return str(error).partition("Debug source")[0]


def _is_transient(error: Exception) -> bool:
    """Return whether the trouble lay in the network or the service, and was no refusal of the request itself."""
    text = _message_of(error)
    is_refused = re.search(REFUSAL, text) and "RequestTimeout" not in text
    return type(error).__name__ == "GenericError" and not is_refused


def _without_secrets(error: Exception) -> str:
    """Return one line about an error that is safe to print: the service's error code, or else a scrubbed message."""
    text = _message_of(error)
    if code := re.search(r"<Code>(\w+)</Code>", text):
        return code[1]
    before_xml = text.partition("<")[0]
    text = " ".join(before_xml.split())
    text = re.sub(r"\?\S+", "", text)  # signatures travel in the queries of URLs
    for name, value in os.environ.items():
        if len(value) > 3 and re.search("KEY|SECRET|TOKEN|PASSWORD", name):
            text = text.replace(value, "***")
    return text[:LONGEST_MESSAGE]
