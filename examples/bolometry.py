"""The power that a tokamak's plasma radiates, from bolometers that fail without notice.

Each of 120 bolometers measures the emission along one chord. A fixed linear map takes a frame of
them to an image of the emission, and so to the total power. A Monitor finds the faulty channels,
either in each frame alone or in a whole shot, and fills them. The results are compared with those
from the published list of good channels, which the Monitor never sees.

The shots are from the TCV tokamak, in a clone of github.com/dhamm97/real-time-tomo-prad (Hamm,
EPFL; MIT licence; arXiv 2603.11856). Without that folder, one shot is simulated.
"""

from pathlib import Path
from typing import NamedTuple

import _common
import numpy as np
import scipy.io
import scipy.ndimage
from matplotlib import colors, patches, pyplot
from matplotlib.path import Path as Polygon

import jorim

CREDIT = "Data: TCV bolometry, from dhamm97/real-time-tomo-prad (Hamm, EPFL; MIT licence)"
CHANNELS, CAMERA = 120, 20  # within a camera, neighbouring chords lie side by side
BOX = np.array(
    [[0.624, -0.75], [1.1376, 0.75]]
)  # the vessel's least and greatest (R, Z), in metres
GRID = 20, 60  # pixels along R and Z
LENGTH = 0.15  # over which the emission is correlated, in metres
ETA = 0.01  # the error of a measurement, for an emission of about 1; only this ratio matters
OFTEN_BAD = np.array([70, 102, 106, 118]) - 1
IGNORED, FIXED, MEDIAN = "used as they are", "a fixed list", "a median filter"
CHECKED, SCREENED, PUBLISHED = "each frame checked", "each shot screened", "the published list"


class Shot(NamedTuple):
    name: str
    time: np.ndarray  # in seconds
    frames: np.ndarray  # time × channel, in W/m²/sr; some values are NaN
    good: np.ndarray  # the published mask of channels


class Instrument(NamedTuple):
    problem: jorim.Problem
    pixels: np.ndarray  # (R, Z) of those within the wall
    weights: np.ndarray  # from their emission to the total power


def chord_lengths(start, end, edges):
    """The length of one chord in each pixel of a grid, from where it crosses the pixels' edges."""
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = [(e - a) / (b - a) for e, a, b in zip(edges, start, end, strict=True)]
    shares = np.concatenate([[0, 1], *crossings])
    shares = np.unique(shares[(shares >= 0) & (shares <= 1)])
    middles = start[None] + np.outer(shares[1:] + shares[:-1], end - start) / 2
    lengths = np.diff(shares) * np.linalg.norm(end - start)
    return np.histogram2d(*middles.T, edges, weights=lengths)[0]


def instrument(chords, wall, grid=GRID):
    """For the two ends of each chord, and the wall's corners, as (R, Z) in metres."""
    edges = [np.linspace(*limits, count + 1) for limits, count in zip(BOX.T, grid, strict=True)]
    centres = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    pixels = np.stack(centres, axis=-1).reshape(-1, 2)
    inside = Polygon(wall).contains_points(pixels)
    A = np.array([chord_lengths(*ends, edges).ravel()[inside] for ends in chords])
    pixels, area = pixels[inside], np.prod((BOX[1] - BOX[0]) / grid)
    prior = jorim.Prior(1.0, cov=jorim.priors.matern(pixels, LENGTH, nu=0.5).cov)
    volumes = 2 * np.pi * pixels[:, 0] * area
    return Instrument(jorim.Problem(A, ETA, prior=prior), pixels, 4 * np.pi * volumes)


def published(folder):
    """The chords, the wall and the shots. The clone also holds pickles, which are never read."""
    geometry = []
    for name in ("bolo_coords_r", "bolo_coords_z", "tcv_shape_coords"):
        path = min(Path(folder).rglob(f"{name}.npy"), default=None)
        if path is None:
            raise ValueError(f"{folder} has no {name}.npy: pass a clone of real-time-tomo-prad")
        with _common._reading(path, "NumPy"):
            geometry.append(np.load(path, allow_pickle=False))
    r, z, shares = geometry
    if r.shape != (CHANNELS, 2) or z.shape != r.shape or shares.shape[1:] != (2,):
        raise ValueError(f"the geometry in {folder} is not that of TCV's {CHANNELS} bolometers")
    shots = [read_shot(path) for path in sorted(Path(folder).rglob("shot_data_*.mat"))]
    if not shots:
        raise ValueError(f"{folder} has no file shot_data_*.mat")
    return np.stack([r, z], axis=-1), BOX[:1] + shares * np.diff(BOX, axis=0), shots


def read_shot(path):
    with _common._reading(path, "MATLAB"), open(path, "rb") as file:
        shot = scipy.io.loadmat(file, simplify_cells=True)["shot_data"]
        time, frames = np.ravel(shot["bolo_time"]), np.asarray(shot["bolo_data"], float)
        good = np.isin(np.arange(1, CHANNELS + 1), shot["good_channels"])
        frames = frames.reshape(len(time), CHANNELS)
    return Shot(path.stem.removeprefix("shot_data_"), time, frames, good)


def simulated_geometry():
    """Six cameras in the wall, each with a fan of chords across the vessel."""
    places = [(0.88, 0.75), (0.88, -0.75), *((1.1376, z) for z in (0.45, 0.05, -0.05, -0.45))]
    directions = np.radians([-90, 90, 180, 155, 205, 180])
    openings = np.radians([30, 30, 90, 60, 60, 90])
    chords = []
    for place, direction, opening in zip(places, directions, openings, strict=True):
        angles = direction + opening * np.linspace(-0.5, 0.5, CAMERA)
        chords += [[place, place + 2 * np.array([np.cos(a), np.sin(a)])] for a in angles]
    return np.array(chords), np.column_stack([BOX[[0, 1, 1, 0], 0], BOX[[0, 0, 1, 1], 1]])


def simulated_shot(device, count):
    """A plasma that rises and moves. Channels are dead, drift, have spikes or drop out."""
    rng, time = np.random.default_rng(0), np.linspace(0.02, 2, count)
    t, (R, Z) = time[:, None], device.pixels.T[:, None]
    core = np.exp(-(((R - 0.88) / 0.15) ** 2) - ((Z - 0.1 * np.sin(2 * t)) / 0.3) ** 2)
    divertor = t * np.exp(-(((R - 0.8) / 0.1) ** 2) - ((Z + 0.5) / 0.12) ** 2)
    frames = np.array(device.problem.A(1e4 * np.sin(1.5 * t) ** 0.5 * (core + divertor)))
    frames += 0.005 * frames.max(axis=1, keepdims=True) * rng.standard_normal(frames.shape)
    frames[:, 10] = 0
    frames[:, 69] += 4e4 * time
    frames[rng.random(count) < 0.15, 101] *= 40
    frames[time > 1.2, 48] = np.nan
    return Shot("0", time, frames, ~np.isin(np.arange(CHANNELS), [10, 48, 69, 101]))


def median_filtered(frames):
    """The median of five neighbouring chords takes the place of a value 60 % away from it."""
    cameras = frames.reshape(len(frames), -1, CAMERA)
    medians = scipy.ndimage.median_filter(cameras, size=(1, 1, 5))
    return np.where(abs(cameras - medians) > 0.6 * abs(medians), medians, cameras).reshape(
        frames.shape
    )


class Result(NamedTuple):
    images: dict  # for each treatment of the bad channels, frame × pixel
    powers: dict
    rejected: dict  # for CHECKED and SCREENED, frame × channel

    @property
    def bright(self):
        """The frames that are scored. In the others there is hardly a plasma."""
        return self.powers[PUBLISHED] > np.median(self.powers[PUBLISHED]) / 5

    def errors(self, name):
        """Of the power and of the image, in each bright frame."""
        power = abs(self.powers[name] / self.powers[PUBLISHED] - 1)
        image = _common.error(self.images[name], self.images[PUBLISHED], axis=1)
        return np.array([power, image])[:, self.bright]


def analyse(device, shots):
    """A Result for each shot."""
    R, monitor = jorim.baselines.bayes(device.problem), jorim.sensors.Monitor(device.problem)
    longest, results = max(len(shot.frames) for shot in shots), []
    for shot in shots:
        # Frames of NaN count for nothing. They give all shots one shape, which is compiled once.
        count = len(shot.frames)
        frames = np.pad(shot.frames, ((0, longest - count), (0, 0)), constant_values=np.nan)
        check, faulty = monitor.check(frames), np.asarray(monitor.screen(frames).faulty)
        zeroed = np.where(np.isfinite(frames), frames, 0)
        treated = {
            IGNORED: zeroed,
            FIXED: monitor.fill(zeroed, ~np.isin(np.arange(CHANNELS), OFTEN_BAD)),
            MEDIAN: median_filtered(zeroed),
            CHECKED: check.data,
            SCREENED: monitor.fill(frames, ~faulty),
            PUBLISHED: monitor.fill(frames, shot.good),
        }
        images = {name: np.asarray(R(data))[:count] for name, data in treated.items()}
        powers = {name: image @ device.weights for name, image in images.items()}
        screened = faulty[None] & np.isfinite(shot.frames)
        rejected = {CHECKED: np.asarray(check.faulty)[:count], SCREENED: screened}
        results.append(Result(images, powers, rejected))
    return results


def report(shots, results):
    """Print the table. Return the power's median error, its 95th percentile, and the image's."""
    bright = np.concatenate([result.bright for result in results])
    print(f"Errors against the published list, in {bright.sum()} frames with a plasma:")
    print(
        f"  {'bad channels':<20}{'power: median':>15}{'95th percentile':>18}{'image: median':>16}"
    )
    errors = {}
    for name in (IGNORED, FIXED, MEDIAN, CHECKED, SCREENED):
        power, image = np.hstack([result.errors(name) for result in results])
        errors[name] = row = np.array([*np.percentile(power, [50, 95]), np.median(image)])
        print(f"  {name:<20}{row[0]:>15.1%}{row[1]:>18.1%}{row[2]:>16.1%}")
    listed = np.concatenate([~shot.good[None] & np.isfinite(shot.frames) for shot in shots])[bright]
    print(f"In the mean frame, {listed.sum(axis=1).mean():.1f} channels are listed as bad.")
    for name in (CHECKED, SCREENED):
        rejected = np.concatenate([result.rejected[name] for result in results])[bright]
        found, others = (np.sum(rejected & mask, axis=1).mean() for mask in (listed, ~listed))
        print(f"  With {name}, {found:.1f} of them are rejected, and {others:.1f} others.")
    return errors


def draw(device, shot, result, credit):
    names = [PUBLISHED, CHECKED, SCREENED]
    figure, axes = pyplot.subplot_mosaic(
        [["power"] * 3, ["channels"] * 3, names],
        figsize=(8, 10),
        layout="constrained",
        height_ratios=[2, 3, 3.5],
    )
    beside = {"loc": "upper left", "bbox_to_anchor": (1.06, 1), "frameon": False}
    styles = {PUBLISHED: ("black", 3), CHECKED: ("tab:orange", 1.2), SCREENED: ("tab:cyan", 1.2)}
    for name, (colour, width) in styles.items():
        power = result.powers[name] / 1e3
        axes["power"].plot(shot.time, power, color=colour, linewidth=width, label=name)
    axes["power"].set(ylabel="radiated power (kW)", title=f"Shot {shot.name}")
    axes["power"].legend(**beside)

    channels, ax = np.arange(1, CHANNELS + 1), axes["channels"]
    ax.sharex(axes["power"])
    shades = colors.ListedColormap(["white", styles[CHECKED][0]])
    ax.pcolormesh(shot.time, channels, result.rejected[CHECKED].T, cmap=shades, vmin=0, vmax=1)
    ax.set(xlabel="time (s)", ylabel="channel", title="Rejected channels")
    keys = {CHECKED: patches.Patch(color=styles[CHECKED][0], label=CHECKED)}
    marked = {PUBLISHED: ~shot.good, SCREENED: result.rejected[SCREENED].any(axis=0)}
    edge = {"transform": ax.get_yaxis_transform(), "clip_on": False, "markersize": 5}
    for place, (name, mask) in zip((1.015, 1.04), marked.items(), strict=True):
        spots = np.full(mask.sum(), place), channels[mask]
        (keys[name],) = ax.plot(*spots, "<", color=styles[name][0], label=name, **edge)
    ax.legend(handles=[keys[name] for name in names], **beside)

    # The frame whose error after screening is the median of the shot.
    errors = result.errors(SCREENED)[1]
    frame = np.flatnonzero(result.bright)[np.argsort(errors)[len(errors) // 2]]
    (R, i), (Z, j) = (np.unique(x, return_inverse=True) for x in device.pixels.T)
    reference = result.images[PUBLISHED][frame]
    for name in names:
        image, values = np.full((len(Z), len(R)), np.nan), result.images[name][frame]
        image[j, i] = values / 1e3
        shown = axes[name].pcolormesh(
            R, Z, image, cmap="inferno", vmin=0, vmax=reference.max() / 1e3
        )
        error = _common.error(values, reference)
        note = f"at {shot.time[frame]:.2f} s" if name == PUBLISHED else f"error {error:.0%}"
        axes[name].set(aspect="equal", xlabel="R (m)", title=f"{name}\n{note}")
    axes[PUBLISHED].set(ylabel="Z (m)")
    figure.colorbar(
        shown, cax=axes[SCREENED].inset_axes((1.15, 0, 0.08, 1)), label="emission (kW/m³/sr)"
    )
    figure.supxlabel(credit, fontsize="small")
    return axes["power"]


def main(argv=None):
    parser = _common.command_line(__doc__)
    parser.add_argument("folder", nargs="?", help="a clone of the repository (default: simulate)")
    parser.add_argument(
        "--shot",
        help="the number of the shot to draw (default: the one with the most bad channels)",
    )
    args = parser.parse_args(argv)
    try:
        chords, wall, shots = published(args.folder) if args.folder else (*simulated_geometry(), [])
    except (OSError, ValueError) as cause:
        parser.error(str(cause))
    device = instrument(chords, wall, (10, 30) if args.small else GRID)
    shots = shots or [simulated_shot(device, 40 if args.small else 200)]
    names = [shot.name for shot in shots]
    if args.shot and args.shot not in names:
        parser.error(f"--shot must be one of {', '.join(names)}, got {args.shot}")
    credit = CREDIT if args.folder else "Simulated bolometers"
    print(f"{credit}\nShots: {', '.join(names)}")
    results = analyse(device, shots)
    errors = report(shots, results)
    drawn = names.index(args.shot) if args.shot else np.argmin([shot.good.sum() for shot in shots])
    _common.save(draw(device, shots[drawn], results[drawn], credit), args.output, "bolometry")
    return errors


if __name__ == "__main__":
    main()
