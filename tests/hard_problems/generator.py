"""From a seed to a problem.

The geometry and the materials are drawn on the unit box with a largest diffusivity of 1, and then given units.
"""

from dataclasses import dataclass, replace

import numpy as np

from hard_problems import models
from hard_problems.assembly import RADIAL_WEIGHTS
from hard_problems.case import Case, Condition, Shape, Term, Timing
from hard_problems.meshes import Mesh, box_mesh
from hard_problems.signals import Signal, constant

# The shortest pulses that fracdg promises to find without a hint: in a time part as a share of the run, and in
# f(x, t) as a share of the stretch between two requested times.
SHORTEST_IN_TIME_PART = 1e-5
SHORTEST_IN_GENERAL = 1e-2
# With a hint, as a share of the time at which it starts. Rounding of the times themselves blurs shorter ones.
SHORTEST_WITH_HINT = {"step": 1e-9, "linear": 1e-6}
# The seeds below this are plain subdiffusion.
FIRST_WITH_FEATURES = 30
# Drift and waves take ten times as long as the rest, so the families that build on these problems keep only this share.
KEPT_OF_SLOW = 0.35


class Draw:
    """One stream of random choices, which notes the traits that it has chosen."""

    def __init__(self, seed, stream, traits):
        self.random = np.random.default_rng([seed, *stream.encode()])
        self.note = traits.append

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, weights):
        """A key of {choice: weight}."""
        shares = np.array(list(weights.values()), float)
        return list(weights)[self.random.choice(shares.size, p=shares / shares.sum())]

    def integer(self, low, high):
        return int(self.random.integers(low, high + 1))

    def scale(self, low, high, size=None):
        """Uniform in the logarithm."""
        return np.exp(self.random.uniform(np.log(low), np.log(high), size))


@dataclass(frozen=True)
class Setting:
    """What the data is scaled by, so that each part of it shows in the solution."""

    mesh: Mesh
    timing: Timing
    length: float
    amplitude: float
    source_order: float
    """A source acts through the integral of this order."""
    response_time: float
    capacity: float = 1.0
    coordinates: str = "cartesian"


def ranks_for(seed):
    """A tenth of the problems run on two ranks, and a twentieth on three."""
    return Draw(seed, "ranks", []).pick({1: 17, 2: 2, 3: 1})


def features_of(seed):
    """The names of what the problem has beyond plain subdiffusion."""
    return models.features(Draw(seed, "features", [])) if seed >= FIRST_WITH_FEATURES else set()


def generate(seed):
    traits = []
    features = features_of(seed)

    def stream(name):
        return Draw(seed, name, traits)

    draw = stream("equation")
    alpha = draw.pick({1.0: 3, 0.1: 1, 0.5: 1, 0.99: 1, round(draw.random.uniform(0.1, 1), 3): 14})
    form = draw.pick({"riemann-liouville": 1, "caputo": 1})
    if "wave" in features:
        draw = stream("wave")
        alpha = draw.pick({1.01: 1, 1.5: 1, 1.95: 1, round(draw.random.uniform(1.02, 1.95), 3): 7})
    if features & {"derivative", "alpha by region"}:
        form = "caputo"
    # The reference takes many more solves where the poles leave the negative axis.
    mesh = _mesh(stream("mesh"), "round" in features, may_be_large=not features & {"velocity", "wave"})
    coordinates, has_axis = "cartesian", False
    if "round" in features:
        coordinates, mesh, has_axis = models.round_body(stream("round"), mesh)
    # Under a high contrast, a drift that the slowest region can bear shows nowhere else.
    is_mild = "velocity" in features and stream("contrast").chance(0.7)
    diffusivity, slowest = _diffusivity(stream("diffusivity"), mesh, 30 if is_mild else 1e10)
    boundary, absorption, leak = _walls(stream("walls"), mesh)
    boundary = [condition for condition in boundary if condition.side or not has_axis]
    lumped = "lumped" in features
    if lumped:
        traits.append("lumped")
    velocity, inlets = None, {}
    if "velocity" in features:
        draw = stream("velocity")
        velocity, crossing_rate = models.velocity(draw, mesh, diffusivity, alpha, has_axis, lumped)
        boundary, inlets = models.open_walls(draw, mesh, velocity, boundary)

    # The Fourier number D T^alpha / L^2 of the run. Half of the runs last until the slowest process shows.
    draw = stream("units")
    slowest = min(slowest, leak)
    fourier = draw.scale(0.03, 30) / slowest if draw.chance(0.5) else draw.scale(1e-4, 10 / slowest)
    has_units = draw.chance(0.7)
    length = draw.scale(1e-8, 1e3) if has_units else 1.0
    amplitude = draw.scale(1e-9, 1e20) if has_units else 1.0
    if velocity is not None:
        crossings = stream("crossings")
        fourier = (
            crossings.scale(0.05, 20) / crossing_rate if crossings.chance(0.6) else min(fourier, 1e4 / crossing_rate)
        )
    end = draw.scale(1e-3, 1e12) if has_units else float(np.clip(fourier ** (1 / alpha), 1e-6, 1e15))
    capacity, storage = None, 1.0
    if "capacity" in features:
        storage = stream("storage").scale(1e-6, 1e7) if has_units else 1.0
        capacity = storage * models.capacity(stream("capacity"), mesh)
    rate = storage * fourier / end**alpha
    draw.note(f"Fourier number {fourier:.0e}, length {length:.0e}")
    mesh = replace(mesh, nodes=mesh.nodes * length)
    boundary = [replace(side, coefficient=side.coefficient * rate * length) for side in boundary]

    timing = draw_timing(stream("timing"), end)
    # A Caputo source fills a leaking body only for as long as diffusion takes.
    response_time = end * min(1.0, draw.scale(1, 1 / slowest) / fourier) ** (1 / alpha) if form == "caputo" else end
    source_order = alpha if form == "caputo" else 1.0
    setting = Setting(mesh, timing, length, amplitude, source_order, response_time, storage, coordinates)
    outflows = tuple(condition for condition in boundary if condition.kind == "outflow")
    initial, sources, boundary = _data(stream("data"), setting, [side for side in boundary if side.kind != "outflow"])
    inflows = {side: float(speed) * rate * length * end ** (alpha - source_order) for side, speed in inlets.items()}
    boundary = _with_inlets(stream("inlets"), setting, boundary + outflows, inflows)
    if "Robin flux" in features:
        boundary = _with_robin_flux(stream("Robin flux"), setting, boundary, rate * length)
    case = Case(
        seed, mesh, alpha, form, diffusivity * rate * length**2, absorption * rate, initial, sources, boundary, timing
    )
    case = replace(case, capacity=capacity, coordinates=coordinates, lumped=lumped)
    if velocity is not None:
        case = replace(case, velocity=velocity.scaled(rate, length))
    case = _with_memory(stream("memory"), case, features, setting, fourier)
    return replace(case, timing=_watching_pulses(stream("watching"), case), traits=tuple(traits))


def generate_where(draw, is_suitable):
    """A generated problem that is suitable, from the seeds that the stream draws."""
    while True:
        case = generate(draw.integer(0, 10**6))
        is_slow = case.velocity is not None or np.max(case.alpha if case.alpha is not None else 0) > 1
        if is_suitable(case) and (not is_slow or draw.chance(KEPT_OF_SLOW)):
            return case


def _with_inlets(draw, setting, boundary, inflows):
    """Danckwerts' condition on the sides in {side: flux for a unit concentration}."""
    return tuple(
        replace(condition, term=_term(draw, setting, "inlet", {"constant": 1}, setting.amplitude * inflow))
        if (inflow := inflows.get(condition.side))
        else condition
        for condition in boundary
    )


def _with_robin_flux(draw, setting, boundary, conductance):
    """A flux through a Robin side. If there is none, the first side becomes one."""
    boundary = list(boundary)
    index = next((index for index, condition in enumerate(boundary) if condition.kind == "robin"), 0)
    condition = boundary[index]
    shapes = {"constant": 2, "affine": 1}
    if condition.kind != "robin":
        ambient = _term(draw, setting, "robin", shapes, setting.amplitude) if draw.chance(0.6) else None
        condition = Condition(condition.side, "robin", ambient, conductance * draw.scale(1e-4, 1e3))
    draw.note("Robin side with a flux")
    boundary[index] = replace(condition, flux=_term(draw, setting, "flux", shapes, setting.amplitude * setting.length))
    return tuple(boundary)


def _with_memory(draw, case, features, setting, fourier):
    end = case.timing.times[-1]
    if "derivative" in features:
        return replace(case, alpha=None, derivative=models.derivative(draw, case.mesh, case.alpha, end))
    if "alpha by region" in features:
        return replace(case, alpha=models.orders_by_region(draw, case.mesh, case.alpha))
    if "wave" in features and draw.chance(0.7):
        kind = draw.pick({"constant": 2, "regions": 2, "affine": 1, "nodal": 2})
        draw.note(f"{kind} initial rate")
        frequency = draw.scale(1, max(1, fourier) ** (1 / case.alpha)) / end
        return replace(case, initial_rate=_shape(draw, setting, kind, setting.amplitude * frequency))
    return case


def _mesh(draw, is_round, may_be_large):
    dimension = draw.pick({1: 4, 2: 4, 3: 0 if is_round else 2})
    counts = _cell_counts(draw, dimension, may_be_large)
    is_distorted = dimension > 1 and draw.chance(0.2)
    axes = [np.linspace(0, 1, count + 1) if is_distorted else _axis(draw, count, dimension) for count in counts]
    if dimension > 1 and draw.chance(0.3):
        stretch = draw.scale(3, 30 if is_distorted else 1e3)
        axes[draw.integer(0, dimension - 1)] /= stretch
        draw.note(f"stretched {stretch:.0e}")

    regions = _regions(draw, counts)
    if counts[0] >= 5 and draw.chance(0.2):
        gaps = {draw.integer(1, counts[0] - 2)}
        if counts[0] >= 12 and draw.chance(0.3):
            gaps = {counts[0] // 3, 2 * counts[0] // 3}
        regions[list(gaps)] = -1
        draw.note(f"{len(gaps) + 1} bodies")
    regions[regions >= 0] = np.unique(regions[regions >= 0], return_inverse=True)[1]
    mesh = box_mesh(axes, regions)
    if not is_distorted:
        return mesh
    draw.note("distorted")
    # Moves of up to 0.15 of the spacing turn no cell inside out.
    moves = draw.random.uniform(-0.15, 0.15, mesh.nodes.shape) * [axis[1] for axis in axes]
    rotation = np.linalg.qr(draw.random.normal(size=(dimension, dimension)))[0]
    return replace(mesh, nodes=(mesh.nodes + moves) @ rotation)


def _cell_counts(draw, dimension, may_be_large):
    """The first axis has the most cells, which keeps the band of the reference narrow."""
    size = draw.pick({"tiny": 2, "usual": 16, "large": 2 if may_be_large else 0})
    ranges = {
        "tiny": [[(3, 40)], [(3, 6), (2, 4)], [(3, 4), (2, 3), (2, 2)]],
        "usual": [[(100, 1000)], [(14, 36), (8, 14)], [(7, 14), (3, 5), (3, 4)]],
        "large": [[(1000, 3000)], [(32, 56), (16, 24)], [(12, 22), (5, 7), (5, 6)]],
    }
    return [round(draw.scale(low, high)) for low, high in ranges[size][dimension - 1]]


def _axis(draw, count, dimension):
    uniform = np.linspace(0, 1, count + 1)
    kind = draw.pick({"uniform": 3 * dimension, "power": 4, "geometric": 1, "both ends": 1, "layer": 1, "random": 1})
    # The first cell of (i / 40)^8 is 1.5e-13 long. In 2D and 3D, grading also stretches the cells.
    finest = 1e-13 if dimension == 1 else 1e-5
    if kind == "uniform":
        return uniform
    if kind == "power":
        axis = uniform ** draw.random.uniform(1.5, min(8, np.log(finest) / np.log(1 / count)))
    elif kind == "geometric":
        axis = np.append(0, np.geomspace(draw.scale(finest, 0.1 / count), 1, count))
    elif kind == "both ends":
        power = draw.random.uniform(1.5, 3)
        axis = uniform**power / (uniform**power + (1 - uniform) ** power)
    elif kind == "layer":
        axis = np.interp(uniform, [0, (count // 2) / count, 1], [0, draw.scale(1e-4, 0.1), 1])
    else:
        axis = np.append(0, np.cumsum(draw.scale(1e-2, 1, count)))
        axis /= axis[-1]
    draw.note(f"{kind} grading to {np.diff(axis).min():.0e}")
    return axis


def _regions(draw, counts):
    kind = draw.pick({"halves": 2, "layers": 4, "core": 3, "coating": 3, "blocks": 1})
    draw.note(kind)
    index = np.indices(counts)
    if kind == "halves":
        return (index[0] >= counts[0] // 2).astype(int)
    if kind == "layers":
        axis = draw.integer(0, len(counts) - 1)
        interfaces = np.unique(draw.random.integers(1, counts[axis], draw.integer(1, 6)))
        return np.searchsorted(interfaces, index[axis], side="right")
    if kind == "blocks":
        table = draw.random.integers(0, 4, [4] * len(counts))
        return table[tuple(4 * index[k] // count for k, count in enumerate(counts))]
    share = draw.random.uniform(0.2, 0.4) if kind == "core" else draw.random.uniform(0.02, 0.15)
    depths = [max(1, int(share * count)) for count in counts]
    inside = [(index[k] >= depth) & (index[k] < counts[k] - depth) for k, depth in enumerate(depths)]
    return np.all(inside, axis=0).astype(int)


def _diffusivity(draw, mesh, most_contrast):
    """The values by region, and the least of their eigenvalues."""
    count = mesh.regions.max() + 1
    values = np.ones(count)
    if count > 1 and draw.chance(0.7):
        contrast = draw.pick({most_contrast: 1, draw.scale(10, most_contrast): 5})
        values = draw.scale(1 / contrast, 1, count)
        values[draw.random.permutation(count)[:2]] = [1, 1 / contrast]
        draw.note(f"contrast {contrast:.0e}")
    if mesh.dimension == 1 or not draw.chance(0.3):
        return values, values.min()

    # Anisotropy and contrast together stay within the most contrast, or close to it.
    anisotropy = draw.scale(2, np.clip(most_contrast * values.min(), 10, 1e6))
    principal = draw.random.permutation([1, 1 / anisotropy, draw.scale(1 / anisotropy, 1)][: mesh.dimension])
    tensor = np.diag(principal)
    is_oblique = draw.chance(0.4)
    if is_oblique:
        rotation = np.linalg.qr(draw.random.normal(size=tensor.shape))[0]
        tensor = rotation @ tensor @ rotation.T
        tensor = (tensor + tensor.T) / 2
    draw.note(f"{'oblique ' if is_oblique else ''}anisotropy {anisotropy:.0e}")
    return values[:, None, None] * tensor, values.min() / anisotropy


def _walls(draw, mesh):
    """Boundary conditions without data, the absorption by region, and the slowest rate at which either leaks."""
    kind = draw.pick({"dirichlet": 4, "closed": 3, "leaking": 3, "mixed": 8})
    weights = {
        "dirichlet": {"dirichlet": 1},
        "closed": {"flux": 1},
        "leaking": {"flux": 1, "robin": 2},
        "mixed": {"dirichlet": 1, "flux": 1, "robin": 1},
    }[kind]
    transfer = draw.scale(1e-11, 1e-3) if kind == "leaking" else draw.scale(1e-8, 1e6)
    boundary = []
    for side in draw.random.permutation(np.unique(mesh.sides)):
        condition = draw.pick(weights)
        boundary.append(Condition(int(side), condition, coefficient=transfer if condition == "robin" else 0.0))
    has_robin = any(condition.kind == "robin" for condition in boundary)
    leak = min(1.0, transfer) if has_robin else 1.0
    draw.note(f"{kind} walls" + (f", Robin {transfer:.0e}" if has_robin else ""))

    absorption = np.zeros(mesh.regions.max() + 1)
    if draw.chance(0.3):
        strength = draw.scale(1e-11, 1e-4) if draw.chance(0.6) else draw.scale(1e-4, 1e4)
        absorption[draw.integer(0, absorption.size - 1) if draw.chance(0.5) else slice(None)] = strength
        leak = min(leak, strength)
        draw.note(f"absorption {strength:.0e}")
    # A closed body is also watched long after it has come to rest.
    if kind == "closed" and leak == 1 and draw.chance(0.3):
        leak = draw.scale(1e-10, 1)
    return boundary, absorption, leak


def draw_timing(draw, end):
    decades = draw.pick({15: 1, draw.random.uniform(6, 15): 3, draw.random.uniform(0.5, 6): 4})
    first = end * 10.0**-decades
    if draw.chance(0.5):
        count = draw.pick({1: 2, 2: 2, 3: 3, 5: 2, 8: 1})
        times = np.geomspace(end, first, count)[::-1] if draw.chance(0.8) else np.linspace(0, end, count + 1)[1:]
        return Timing(times, tol=draw.scale(1e-9, 1e-3))

    degree = draw.pick({0: 6, 1: 2, 2: 1, 3: 1})
    steps = round(draw.scale(6, 32) if degree else draw.scale(8, 400 if draw.chance(0.2) else 100))
    kind = draw.pick({"uniform": 1, "graded": 1, "geometric": 2})
    draw.note(f"{kind} grid")
    if kind == "geometric":
        points = np.append(0, np.geomspace(first, end, steps))
    else:
        points = end * (np.arange(steps + 1) / steps) ** (1 if kind == "uniform" else draw.random.uniform(1.5, 6))
    method = draw.pick({"auto": 15, "direct": 2, "exponential": 2, "fft": 4 if kind == "uniform" else 0})
    return Timing(points, degree=degree, method=method)


def _data(draw, setting, boundary):
    """The initial value, the sources, and the boundary conditions with their data."""
    in_cells = {"constant": 3, "regions": 4, "affine": 1, "nodal": 2, "point": 1}
    on_sides = {"constant": 2, "affine": 1}
    boundary = list(boundary)
    driven = draw.random.permutation(len(boundary))[: draw.pick({0: 5, 1: 4, 2: 2})]
    for index in driven:
        kind = boundary[index].kind
        unit = setting.amplitude * (setting.length if kind == "flux" else 1)
        boundary[index] = replace(boundary[index], term=_term(draw, setting, kind, on_sides, unit))
    count = draw.pick({0: 6, 1: 3, 2: 1})
    sources = [_term(draw, setting, "source", in_cells, setting.amplitude, count == 1) for _ in range(count)]
    initial = None
    if not (sources or driven.size) or draw.chance(0.5):
        initial = _shape(draw, setting, draw.pick(in_cells), setting.amplitude)
        draw.note(f"{initial.kind} initial value")
    return initial, tuple(sources), tuple(boundary)


def _term(draw, setting, role, kinds, unit, is_alone=True):
    """Only a term that is alone can be a function f(x, t), since those do not add to Separables."""
    end = setting.timing.times[-1]
    stated = draw.pick({"constant": 8, "function": 3, "breaks": 2, "series": 3, "general": 2 if is_alone else 0})
    signal = constant(end) if stated == "constant" else _signal(draw, setting.timing.times, stated)
    if role in ("source", "flux"):
        duration = sum(min(stop, end) - start for start, stop, _, _ in signal.segments() if start < end)
        unit /= min(duration, setting.response_time) ** setting.source_order / setting.capacity
    kind = "affine" if stated == "general" else draw.pick(kinds)
    draw.note(f"{kind} {role} ({stated if stated == 'constant' else f'{signal.kind} {stated}'})")
    return Term(_shape(draw, setting, kind, unit * draw.scale(0.1, 10)), signal, stated)


def _signal(draw, times, stated):
    """A switch, a ramp, a table, or up to three rectangular or triangular pulses."""
    end = times[-1]
    kind = draw.pick({"step": 2, "linear": 1})
    pattern = draw.pick({"pulses": 6, "switch": 2, "table": 1})
    if pattern == "table":
        knots = end * (np.arange(5) + draw.random.uniform(0.2, 0.8, 5)) / 5
        return Signal(np.array([0, *knots, end]), draw.random.uniform(-0.5, 1, 7), kind)

    start = end * (draw.random.uniform(0.02, 0.9) if draw.chance(0.6) else draw.scale(1e-8, 0.5))
    shortest = SHORTEST_IN_TIME_PART * end if stated == "function" else SHORTEST_WITH_HINT[kind] * start
    longest = min(max(start, 10 * shortest), (end - start) / 8)
    if stated == "general":
        # Whatever follows ends before the time `reach`, and so lies in stretches no longer than the one up to there.
        reach = times[min(np.searchsorted(times, 2 * start), times.size - 1)]
        start = max(start, 0.1 * reach)
        shortest = SHORTEST_IN_GENERAL * np.diff(np.union1d(0, times[times <= reach])).max()
        longest = max(shortest, (reach - start) / 8)
    if pattern == "switch":
        values = [1.0, 0.0, 0.0] if draw.chance(0.5) else [0.0, 1.0, 1.0]
        return Signal(np.array([0, start, end]), np.array(values), kind)

    width = draw.scale(shortest, longest)
    count = draw.pick({1: 3, 2: 1, 3: 1})
    period = draw.random.uniform(2 * width, 3 * longest)
    offsets, heights = ([0, width], [1, 0]) if kind == "step" else ([0, width / 2, width], [0, 1, 0])
    knots = (start + period * np.arange(count)[:, None] + offsets).ravel()
    draw.note(f"pulse of {width / end:.0e}")
    return Signal(np.array([0, *knots, max(end, knots[-1] + width)]), np.array([0.0, *heights * count, 0]), kind)


def _shape(draw, setting, kind, unit):
    mesh = setting.mesh
    if kind == "constant":
        return Shape(kind, np.array(unit))
    if kind == "regions":
        values = draw.random.uniform(-0.3, 1, mesh.regions.max() + 1) * draw.chance(0.5)
        values[draw.integer(0, values.size - 1)] = 1
        return Shape(kind, unit * values)
    if kind == "affine":
        gradient = draw.random.uniform(-1, 1, mesh.dimension) / np.ptp(mesh.nodes, axis=0)
        return Shape(kind, unit * np.append(1, gradient))
    if kind == "nodal":
        if draw.chance(0.5):
            return Shape(kind, unit * draw.random.uniform(-0.5, 1, len(mesh.nodes)))
        centre = mesh.nodes[draw.integer(0, len(mesh.nodes) - 1)]
        distances = np.linalg.norm((mesh.nodes - centre) / np.ptp(mesh.nodes, axis=0), axis=1)
        return Shape(kind, unit / (1 + (distances / draw.scale(0.02, 0.5)) ** 4))
    barycentric = draw.random.uniform(0.2, 1, mesh.dimension + 1)
    factor, power = RADIAL_WEIGHTS[setting.coordinates]
    weight = unit * np.ptp(mesh.nodes, axis=0).prod() * factor * mesh.nodes[:, 0].max() ** power
    return Shape(kind, np.append(weight, barycentric / barycentric.sum()), draw.integer(0, len(mesh.cells) - 1))


def _watching_pulses(draw, case):
    """Some runs of `Adaptive` also ask for a time at a break, or between two that follow each other."""
    timing = case.timing
    tables = [term.signal.times for term in case.terms if term.stated != "constant"]
    if timing.tol is None or not tables or not draw.chance(0.4):
        return timing
    knots = tables[0]
    index = draw.integer(1, knots.size - 2)
    extra = knots[index] if draw.chance(0.5) else (knots[index] + knots[index + 1]) / 2
    return replace(timing, times=np.union1d(timing.times, min(extra, timing.times[-1])))
