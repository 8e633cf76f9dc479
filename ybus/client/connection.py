"""Requests that are repeated until the service answers, and errors that say why it did not."""

import os
import random
import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import httpx
from socksio import SOCKSError

from ybus.client.environment import BadEnvironment, route_to

DEFAULT_URL = "http://127.0.0.1:8000"
# A full backlog, and a service or proxy that is away for now.
_TEMPORARY_STATUSES = (429, 502, 503, 504)
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 5.0

T = TypeVar("T")


class ClientError(Exception):
    """A request failed. `code` and `detail` are the service's; with no answer, `code` is "unreachable".

    A `temporary` failure was retried for as long as allowed, and may still pass later.
    """

    def __init__(
        self,
        code: str,
        detail: str,
        status: int | None = None,
        *,
        temporary: bool = False,
        retry_after: float = 0.0,
        problem: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(detail)
        self.code, self.detail, self.status = code, detail, status
        self.temporary, self.retry_after = temporary, retry_after
        self.problem = problem or {}
        """The service's whole problem document."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, self.detail), self.__dict__


class ServiceWarning(UserWarning):
    """The service answered, but ignored part of the request, such as a parameter that its release does not know."""


def patiently(attempt: Callable[[], T], seconds: float) -> T:
    """The result of `attempt`, which is repeated after temporary failures for up to `seconds`."""
    deadline, pause = time.monotonic() + seconds, _FIRST_PAUSE_SECONDS
    while True:
        try:
            return attempt()
        except ClientError as error:
            # The jitter keeps many gateways from returning at the same instant.
            wait = max(error.retry_after, pause * random.uniform(0.5, 1))
            if not error.temporary or time.monotonic() + wait > deadline:
                raise
        time.sleep(wait)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


class Connection:
    def __init__(self, url: str | None, token: str | None, timeout: float) -> None:
        self.timeout = timeout
        self.url = _checked_url(url or os.environ.get("YBUS_URL") or DEFAULT_URL)
        token = (os.environ.get("YBUS_TOKEN", "") if token is None else token).strip()
        if not (token.isascii() and token.isprintable()):
            raise ClientError("invalid_token", "the token has characters that an HTTP header cannot carry")
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        try:
            self.route = route_to(self.url)
        except BadEnvironment as error:
            raise ClientError("invalid_environment", str(error)) from None
        self._http = httpx.Client(base_url=self.url, headers=self.headers, **self.route.options)

    def close(self) -> None:
        self._http.close()

    def request(self, method: str, path: str, *, timeout: float | None = None, **options: Any) -> httpx.Response:
        """One attempt."""
        try:
            response = self._http.request(method, path, timeout=timeout or self.timeout, **options)
        except (httpx.HTTPError, SOCKSError) as error:
            raise self.unreachable(error) from error
        self.heed(response.headers)
        if not response.is_success:
            raise self.refusal(response)
        return response

    def heed(self, headers: Mapping[str, str]) -> None:
        if warning := headers.get("Ybus-Warning"):
            warnings.warn(f"the service ignored part of a request: {warning}", ServiceWarning, stacklevel=1)

    def unreachable(self, error: Exception) -> ClientError:
        cause = str(error) or type(error).__name__
        way = " through the proxy that the environment names" if self.route.proxy else ""
        lasting = "CERTIFICATE_VERIFY_FAILED" in cause or "WRONG_VERSION_NUMBER" in cause
        return ClientError("unreachable", f"no answer from {self.url}{way} ({cause})", temporary=not lasting)

    def refusal(self, response: httpx.Response) -> ClientError:
        status, retry_after = response.status_code, response.headers.get("Retry-After", "")
        temporary, seconds = status in _TEMPORARY_STATUSES, float(retry_after) if retry_after.isdecimal() else 0.0
        try:
            problem = response.json()
            code, detail = str(problem["code"]), str(problem["detail"])
        except (ValueError, KeyError, TypeError):
            problem, code, detail = None, "unexpected_reply", f"{self.url} answered {status} {response.reason_phrase}"
        return ClientError(code, detail, status, temporary=temporary, retry_after=seconds, problem=problem)


def _checked_url(text: str) -> httpx.URL:
    try:
        url = httpx.URL(text.strip())
    except (httpx.InvalidURL, ValueError):
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host or url.query or not 0 <= (url.port or 0) < 2**16:
        raise ClientError("invalid_url", f"the service's URL must look like {DEFAULT_URL}")
    if url.userinfo:
        raise ClientError("invalid_url", "the service's URL must not hold a password; set YBUS_TOKEN")
    return url
