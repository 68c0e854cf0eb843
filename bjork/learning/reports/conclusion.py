"""The sentences that a report opens with: the gain, the people that it rests on, and what the simulation assumed."""

from collections.abc import Sequence

from bjork.core.errors import counted
from bjork.data.datasets.people import NOT_UNSEEN
from bjork.learning.evaluation.slice_scorer import SliceScorer
from bjork.learning.evaluation.summary import Entry
from bjork.learning.reports.tables import number_text, row_name

SLICES_TO_ASK = 32  # for their kind of coils


def joined(words: Sequence[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def assumptions(scorer: SliceScorer) -> str:
    simulator, slices = scorer.simulator, scorer.slices
    prepared = map(slices.source.load, slices.spread(SLICES_TO_ASK))
    kinds_of_coils = {"simulated coils" if one.coarse_maps is None else "the scans' own coils" for one in prepared}
    coils = " or ".join(sorted(kinds_of_coils))
    knowledge = "known" if simulator.correct_field else "unknown"
    errors = [] if simulator.girf.is_perfect else ["known errors of the gradients"]
    delays = ["unknown delays of the gradients"] if simulator.unknown_delay_s else []
    parts = [
        f"noise of σ = {simulator.noise_std:g} of the peak" if simulator.noise_std else "no noise",
        f"{coils} with {'known' if slices.calibration_noise_std is None else 'estimated'} maps",
        f"{knowledge} off-resonance" if slices.field.maps else "no off-resonance",
        f"{knowledge} decay" if simulator.t2star_s else "no decay",
        *(errors + delays or ["perfect gradients"]),
    ]
    if simulator.sequencer:
        source = "the image's intensity" if slices.source.load(0).t1_s is None else "your maps"
        parts.append(f"T1 recovery with T1 from {source}")
    elif slices.geometry.dims == 3:
        parts.append("no T1 recovery")
    return f"The simulation assumed {joined(parts)}."


def scope_of(scorer: SliceScorer, split: str, notes: Sequence[str]) -> str:
    """Give the words that follow the number of people, if the scores are not those of whole and unseen scans."""
    words = "" if split == "test" else f" of {split}, which chose it"
    if any(NOT_UNSEEN.format(split=split) in note for note in notes):
        words += ", not all of them unseen"
    return words if scorer.region is None else f"{words}, inside the region"


def _psnr(entry: Entry) -> float:
    return entry["psnr"]["mean"] or float("-inf")


def _headline(entries: Sequence[Entry]) -> Entry:
    """The best of those that have the best claim: legal, learned, and under the reconstruction that it is for."""

    def claim(entry: Entry) -> tuple[bool | float, ...]:
        is_learned, is_legal = not entry["is_hand_design"], not entry["faults"]
        is_own_recon = entry.get("learned_for") == entry["recon"]
        return is_learned, is_legal, bool(entry["best_hand_design"]), is_own_recon, _psnr(entry)

    return max(entries, key=claim)


def _rival(entry: Entry, entries: Sequence[Entry], has_all_designs: bool) -> str:
    """Says of the best hand design no more than is true."""
    designs = [other for other in entries if other["is_hand_design"] and other["recon"] == entry["recon"]]
    best = next(other for other in designs if other["trajectory"] == entry["best_hand_design"])
    untuned = [other["trajectory"] for other in designs if other["is_tuned"] is False]
    words = "the best hand design" if untuned else "the best tuned hand design"
    if not has_all_designs:
        words += " of those compared"
    caveats = [f"{joined(untuned)} not tuned under {entry['recon']}"] if untuned else []
    caveats += ["with another trajectory's network"] if best["borrows_network"] else []
    return f"{best['trajectory']}, {words}" + (f" ({'; '.join(caveats)})" if caveats else "")


def gain_sentence(entries: Sequence[Entry], people: int, has_all_designs: bool, where: str = "") -> str:
    """``has_all_designs`` says that every hand design that fits is among the entries. ``where`` is a ``scope_of``."""
    entry = _headline(entries)
    psnr = entry["psnr"]
    alike = {other["trajectory"] for other in entries if other["is_hand_design"] == entry["is_hand_design"]}
    name = row_name(entry)
    if entry["trajectory"] == entry.get("learned_for"):
        name = f"the trajectory for {name}"
    if len(alike) > 1:
        is_diagonal = len({other.get("learned_for") for other in entries} & {other["recon"] for other in entries}) > 1
        name += f", the best of {len(alike)}{' under their own reconstructions' * is_diagonal},"
    opening = f"Under {entry['recon']}, on {counted(people, 'person', 'people')}{where}, {name}"
    if entry["is_hand_design"]:
        return f"{opening} scores {number_text(psnr['mean'], '.2f')} dB; nothing learned was compared."
    if not entry["best_hand_design"]:
        return f"{opening} scores {number_text(psnr['mean'], '.2f')} dB; no legal hand design of its size was compared."
    certainty = "too few people for an interval"
    if interval := psnr["gain_over_best_ci95"]:
        low, high = interval
        certainty = f"95% interval {low:+z.2f} to {high:+z.2f}" + ", so no clear difference" * (low <= 0 <= high)
    gain = number_text(psnr["gain_over_best"], "+z.2f")
    return f"{opening} gains {gain} dB ({certainty}) over {_rival(entry, entries, has_all_designs)}."


def diagonal_sentence(entries: Sequence[Entry]) -> str:
    """Say if each reconstruction does best with the trajectory that was learned for it. It takes two of them."""
    learned = [entry for entry in entries if entry["learned_for"]]
    recons = list(dict.fromkeys(entry["recon"] for entry in learned if entry["recon"] == entry["learned_for"]))
    if len(recons) < 2:
        return ""
    winners = {recon: max((entry for entry in learned if entry["recon"] == recon), key=_psnr) for recon in recons}
    won = [recon for recon, winner in winners.items() if winner["learned_for"] == recon]
    rows = f"{len(won)} of {len(recons)} rows" + (f": {joined(won)}" if 0 < len(won) < len(recons) else "")
    return f"Among the learned trajectories, the one that was learned for a reconstruction has its best PSNR in {rows}."
