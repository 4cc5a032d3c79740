"""Fetching skeletons and their names from a CATMAID server."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit

import requests

from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.progress import progress

TOKEN_VARIABLE = "CATMAID_TOKEN"
_SKELETONS_PER_REQUEST = 100
_TIMEOUT_S = 120


@dataclass(frozen=True)
class Catmaid:
    url: str
    project: int
    token: str | None

    def skeletons(self, ids: Sequence[int] | None) -> dict[str, Any]:
        """The given skeletons or all, as compact-detail with their `names` beside it."""
        ids = ids or self._ask("skeletons/", list)
        if not ids:
            raise SmartEMError(f"{self._address('')}: has no skeletons. Check --project.")
        details: dict[str, Any] = {}
        names: dict[str, str] = {}
        starts = range(0, len(ids), _SKELETONS_PER_REQUEST)
        for start in progress(starts, "skeletons", len(starts)):
            some = ids[start : start + _SKELETONS_PER_REQUEST]
            answer = self._ask("skeletons/compact-detail", dict, "skeleton_ids", some)
            details |= answer.get("skeletons", {})
            names |= self._ask("skeleton/neuronnames", dict, "skids", some)
        if missing := [number for number in ids if str(number) not in details]:
            raise SmartEMError(f"{self._address('')}: has no skeleton {missing[0]}. Check --ids.")
        return {"skeletons": details, "names": names}

    @cached_property
    def _credentials(self) -> dict[str, str]:
        """Without a token, even a public server takes a POST only with its own CSRF cookie."""
        if self.token:
            return {"X-Authorization": f"Token {self.token}"}
        base = self._address("").removesuffix(f"{self.project}/")
        cookies = self._request("GET", base).cookies.get_dict()
        if not (name := next((name for name in cookies if "csrf" in name.casefold()), None)):
            return {}
        return {
            "Cookie": f"{name}={cookies[name]}",
            "X-CSRFToken": str(cookies[name]),
            "Referer": base,
        }

    def _request(self, method: str, address: str, **content: Any) -> requests.Response:
        parts = urlsplit(self.url)
        return requests.request(
            method,
            address,
            auth=(parts.username, parts.password or "") if parts.username else None,
            timeout=_TIMEOUT_S,
            # A redirect would carry the token to wherever it leads.
            allow_redirects=False,
            **content,
        )

    def _address(self, route: str) -> str:
        """Without any password, so that it can be shown."""
        parts = urlsplit(self.url)
        base = parts._replace(netloc=parts.netloc.rpartition("@")[2], query="", fragment="")
        return f"{base.geturl().rstrip('/')}/{self.project}/{route}"

    def _ask(self, route: str, kind: type, key: str = "", ids: Sequence[int] = ()) -> Any:
        address = self._address(route)
        try:
            form = {f"{key}[{index}]": number for index, number in enumerate(ids)}
            answer = self._request(
                "POST" if ids else "GET", address, data=form, headers=self._credentials
            )
            content = answer.json() if answer.status_code == HTTPStatus.OK else None
        except (requests.RequestException, UnicodeError) as error:
            raise SmartEMError(
                f"{address}: gave no CATMAID answer ({type(error).__name__}). Check the address, "
                "which starts with https://."
            ) from error
        refusal = content.get("error") if isinstance(content, dict) else None
        if refusal or not isinstance(content, kind):
            raise SmartEMError(
                f"{address}: answered {refusal or answer.status_code}. Check the address, "
                f"--project, and your API token in {TOKEN_VARIABLE}."
            )
        return content
