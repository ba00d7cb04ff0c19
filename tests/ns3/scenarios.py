"""Where the hosts are, how they move, what they send and which radios they have."""
import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field

FADING: dict[str, object] = {"shadowing": 4, "nakagami": 3}
Spot = tuple[float, float]


@dataclass
class Scenario:
    places: list[Spot]
    traffic: list[str]
    options: dict[str, object] = field(default_factory=dict)
    moves: list[tuple[float, int, Spot, float]] = field(default_factory=list)
    routing: str = "meshd,oracle,aodv,olsr"


def call(a: int, b: int, start: float) -> list[str]:
    return [f"udp {a} {b} {start:.3f} 50 160", f"udp {b} {a} {start + 0.007:.3f} 50 160"]


def grid(rng: random.Random, columns: int, rows: int, step: float) -> list[Spot]:
    return [(step * (x + rng.uniform(0.3, 0.7)), step * (y + rng.uniform(0.3, 0.7))) for y in range(rows) for x in range(columns)]


def wander(rng: random.Random, scenario: Scenario, who: range, size: Spot, speed: float) -> Scenario:
    for node in who:
        here, now = scenario.places[node], 0.0
        while now < 1000:
            there, pace = (rng.uniform(1, size[0]), rng.uniform(1, size[1])), speed * rng.uniform(0.9, 1.1)
            scenario.moves.append((now, node, there, pace))
            now, here = now + math.dist(here, there) / pace, there
    return scenario


def chain(rng: random.Random) -> Scenario:
    """One TCP transfer along five hosts 45 m apart. Some also hear the next but one, at a low rate."""
    return Scenario([(45.0 * i, 0.0) for i in range(5)], ["tcp 0 4 25"], {"warmup": 35, "duration": 55})


def chain_fading(rng: random.Random) -> Scenario:
    """The same, with fading."""
    scenario = chain(rng)
    scenario.options |= FADING
    return scenario


def site(rng: random.Random) -> Scenario:
    """24 fixed hosts on 270 by 180 m, with fading: three calls across the site."""
    calls = [line for a, b in ((0, 23), (5, 18), (6, 17)) for line in call(a, b, rng.uniform(25, 30))]
    return Scenario(grid(rng, 6, 4, 45), calls, FADING | {"warmup": 40, "duration": 80})


def site_quiet(rng: random.Random) -> Scenario:
    """The same, with only the first call."""
    scenario = site(rng)
    del scenario.traffic[2:]
    return scenario


def site_pi(rng: random.Random) -> Scenario:
    """That one call on radios like a Raspberry Pi's: broadcasts at 1 Mb/s, and no station readings."""
    scenario = site_quiet(rng)
    scenario.options |= {"radio": "pi", "signals": "false"}
    return scenario


def site_busy(rng: random.Random) -> Scenario:
    """That one call, while two people download."""
    scenario = site_quiet(rng)
    scenario.traffic += ["tcp 2 21 30", "tcp 11 13 31"]
    return scenario


def walk(rng: random.Random) -> Scenario:
    """The site, and twelve people who walk about it: three calls between them."""
    places = grid(rng, 6, 4, 45) + [(rng.uniform(1, 270), rng.uniform(1, 180)) for _ in range(12)]
    calls = [line for a in range(24, 30, 2) for line in call(a, a + 1, rng.uniform(25, 30))]
    return wander(rng, Scenario(places, calls, FADING | {"warmup": 40, "duration": 100}), range(24, 36), (270, 180), 1.4)


def announce(rng: random.Random) -> Scenario:
    """The site and its walkers: one voice stream to a group of twelve."""
    scenario = walk(rng)
    scenario.traffic, scenario.routing = [f"group 0 12 {' '.join(map(str, rng.sample(range(1, 36), 12)))} 30 50 160"], "meshd"
    return scenario


def relay_lost(rng: random.Random) -> Scenario:
    """A call and a download between two ends out of earshot. Of the eight relays between them, one vanishes every 4 s until one is left."""
    places = [(0.0, 20.0), (130.0, 20.0)] + [(rng.uniform(60, 70), rng.uniform(10, 30)) for _ in range(8)]
    moves = [(40.0 + 4 * turn, node, (65.0, 5000.0 * node), 1e6) for turn, node in enumerate(rng.sample(range(2, 10), 7))]
    return Scenario(places, call(0, 1, 25) + ["tcp 0 1 26"], {"warmup": 36, "duration": 72}, moves)


def paper(rng: random.Random) -> Scenario:
    """The AOMDV paper's 100 nodes at 5 m/s."""
    places = [(rng.uniform(1, 999), rng.uniform(1, 999)) for _ in range(100)]
    flows = ["udp {} {} {:.3f} 1 512".format(*rng.sample(range(100), 2), rng.uniform(10, 80)) for _ in range(50)]
    return wander(rng, Scenario(places, flows, {"radio": "paper", "warmup": 100, "duration": 200}, routing="meshd,aodv"), range(100), (999, 999), 5)


def paper_fading(rng: random.Random) -> Scenario:
    """The same, with fading."""
    scenario = paper(rng)
    scenario.options |= FADING
    return scenario


def hop(rng: random.Random) -> Scenario:
    """One TCP transfer between two hosts 15 m apart."""
    return Scenario([(0.0, 0.0), (15.0, 0.0)], ["tcp 0 1 20"], {"warmup": 25, "duration": 32})


def video(rng: random.Random) -> Scenario:
    """The site: one video call of 500 kb/s each way, while someone downloads."""
    stream = [f"udp {a} {b} {rng.uniform(25, 30):.3f} 57 1100" for a, b in ((7, 16), (16, 7))]
    return Scenario(grid(rng, 6, 4, 45), stream + ["tcp 2 21 30"], FADING | {"warmup": 40, "duration": 70})


def uplink(rng: random.Random) -> Scenario:
    """The site: six hosts, near and far, download from the gateway in one corner."""
    return Scenario(grid(rng, 6, 4, 45), [f"tcp 0 {host} {rng.uniform(25, 30):.3f}" for host in (1, 8, 12, 10, 20, 23)], FADING | {"warmup": 40, "duration": 70})


def noisy(rng: random.Random) -> Scenario:
    """One call across the site, while two foreign stations each take a quarter of the channel."""
    scenario = site_quiet(rng)
    scenario.options["foreign"] = 0.25
    return scenario


def crowd(rng: random.Random) -> Scenario:
    """120 walkers on 400 by 300 m: two calls, and forty hosts that each send a packet a second."""
    places = [(rng.uniform(1, 400), rng.uniform(1, 300)) for _ in range(120)]
    flows = ["udp {} {} {:.3f} 1 200".format(*rng.sample(range(120), 2), rng.uniform(20, 35)) for _ in range(40)]
    calls = call(0, 1, 30) + call(2, 3, 32)
    return wander(rng, Scenario(places, calls + flows, FADING | {"warmup": 45, "duration": 70}), range(120), (400, 300), 1.2)


def on_radio(scenario: Callable[[random.Random], Scenario], options: dict[str, object]) -> Callable[[random.Random], Scenario]:
    def changed(rng: random.Random) -> Scenario:
        result = scenario(rng)
        result.options |= options
        if options.get("radio") == "n":
            result.routing = "meshd,oracle"
        return result
    return changed


SCENARIOS: dict[str, Callable[[random.Random], Scenario]] = {
    f.__name__.replace("_", "-"): f for f in (hop, chain, chain_fading, site, site_quiet, site_pi, site_busy, walk, announce, relay_lost,
                                              video, uplink, noisy, crowd, paper, paper_fading)}
SCENARIOS |= {f"{name}-n": on_radio(SCENARIOS[name], {"radio": "n"}) for name in ("hop", "chain", "chain-fading", "site", "site-busy")}
SCENARIOS |= {f"{name}-pi": on_radio(SCENARIOS[name], {"radio": "pi", "signals": "false"}) for name in ("chain-fading", "walk", "announce")}
SCENARIOS["walk-mixed"] = on_radio(SCENARIOS["walk-pi"], {"laptops": 3})
