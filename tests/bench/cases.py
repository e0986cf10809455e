"""What is compared with what. Each case gives two sides; the ratio is the first's CPU over the second's."""

import json
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import samples
from envoys import issuer, module, native
from samples import BASE, PATIENT, SCOPE, Json, token

READ, SEARCH = f"/fhir/Patient/{PATIENT}", f"/fhir/Observation?patient={PATIENT}"
# Sent in a ring that is longer than either cache holds, so that each is new every time.
NEW_TOKENS = 20_000


@dataclass
class Side:
    filters: list[Json]
    requests: list[tuple[str, str]]
    answer: str = samples.patient()
    _: KW_ONLY
    # What the client must get, if not the answer.
    shown: str = ""
    body: str = ""
    connections: int = 16
    # At least this many requests are sent before any is measured.
    warm_up: int = 1


Sides = tuple[Side, Side]


def against_native(side: Side) -> Sides:
    return side, replace(side, filters=native())


def new_tokens(algorithm: str, **settings: object) -> Sides:
    return against_native(Side(module(**settings), [(READ, each) for each in samples.tokens(NEW_TOKENS, algorithm)]))


def search(count: int) -> Side:
    return Side(module(), [(SEARCH, token())], samples.searchset(count))


def indented_search() -> Sides:
    return against_native(replace(search(100), answer=json.dumps(json.loads(samples.searchset(100)), indent=2)))


def relinked_search() -> Sides:
    inner = "http://store.internal/fhir"
    settings = module(fhir={"base_path": "/fhir", "public_url": BASE, "upstream_url": inner})
    side = replace(search(100), answer=samples.searchset(100).replace(BASE, inner))
    return replace(side, filters=settings, shown=samples.searchset(100)), replace(side, filters=native())


def confined_read(**settings: object) -> Sides:
    answer = samples.compact(samples.observation(1))
    return against_native(Side(module(**settings), [("/fhir/Observation/1", token())], answer))


def transaction(count: int) -> Side:
    requests = [("/fhir", token(scope="patient/Observation.c"))]
    answer = samples.transaction_response(count)
    return Side(module(), requests, answer, body=samples.transaction(count), connections=1)


def scopes(count: int) -> Side:
    scope = " ".join([SCOPE, *(f"patient/Condition.s?code=c{number}" for number in range(count))])
    return Side(module(tokens={"cache_bytes": 0}), [(READ, token(scope=scope))])


def distinct_tokens(count: int) -> Side:
    """Both rings overflow the cache, and are gone through once first. HS256 tokens are quick to make."""
    requests = [(READ, each) for each in samples.tokens(count, "HS256")]
    return Side(module(tokens={"cache_bytes": 4 << 20}), requests, warm_up=count)


def issuers(count: int) -> Side:
    names = [f"https://auth-{number}.example.org" for number in range(count)]
    settings = module(issuers=[issuer(issuer=name) for name in names], tokens={"cache_bytes": 0})
    return Side(settings, [(READ, token(iss=name)) for name in names])


def tenants(count: int) -> Side:
    settings = module(fhir={"base_path": "/{tenant}/fhir"}, issuers=[issuer(claims={"tenant": "org"})])
    return Side(settings, [(f"/t{number}{READ}", token(org=f"t{number}")) for number in range(count)])


def tenfold(side: Callable[[int], Side], usual: int) -> Sides:
    return side(10 * usual), side(usual)


CASES: dict[str, Callable[[], Sides]] = {
    "peer: known token": lambda: against_native(Side(module(), [(READ, token())])),
    "peer: every token new, RS256": lambda: new_tokens("RS256"),
    "peer: confined search, 100 Observations": lambda: against_native(search(100)),
    "cost: every token new, RS256 by rsa": lambda: new_tokens("RS256", tokens={"host_verification": False}),
    "cost: every token new, ES256": lambda: new_tokens("ES256"),
    "cost: known token with filter_state": lambda: against_native(Side(module(filter_state=True), [(READ, token())])),
    "cost: the search with indented JSON": indented_search,
    "cost: the search with its URLs rewritten": relinked_search,
    "cost: confined read by pre-read": confined_read,
    "cost: confined read with held headers": lambda: confined_read(host_holds_headers=True),
    "growth: 1000 Bundle entries over 100": lambda: tenfold(search, 100),
    "growth: 5000 transaction entries over 500": lambda: tenfold(transaction, 500),
    "growth: 400 granular scopes over 40, uncached": lambda: tenfold(scopes, 40),
    "growth: 100,000 distinct tokens over 10,000": lambda: tenfold(distinct_tokens, 10_000),
    "growth: 100 issuers over 10, uncached": lambda: tenfold(issuers, 10),
    "growth: 1000 tenants over 100": lambda: tenfold(tenants, 100),
}
