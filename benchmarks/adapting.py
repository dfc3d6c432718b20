"""Adapt a group model to a new subject, with LoRA and in full. All data is simulated."""

from common import run_parts, trained

from meg_transformers.outputs import read_json
from meg_transformers.simulation import simulate

RATES = (3e-4, 1e-3, 3e-3, 1e-2)


def subject(number, seconds):
    return {f"{number:02d}": simulate(duration=seconds, subject=number, sfreq=100, line_freq=None).raw.pick("mag")}


def lora(folder):
    group = {name: raw for number in range(1, 5) for name, raw in subject(number, 240).items()}
    trained("gpt2meg-group-tiny", group, folder / "before-adapting", max_steps=750)
    new, quiet = subject(5, 120), {"eval_steps": 50, "disable_tqdm": True}
    ways = {
        "unchanged, with the new subject's scales": (folder / "before-adapting", 1, {}, (1e-12,)),
        "LoRA of rank 4": (folder / "before-adapting", 150, {"lora_rank": 4}, RATES),
        "in full": (folder / "before-adapting", 150, {}, RATES),
        "from scratch": ("gpt2meg-group-tiny", 150, {}, RATES),
    }
    for index, (name, (start, steps, settings, rates)) in enumerate(ways.items()):
        runs = []
        for rate in rates:
            run = folder / f"adapted-{index}-{rate:g}"
            scores = trained(start, new, run, max_steps=steps, settings=quiet | settings | {"learning_rate": rate})
            last = max(
                run.with_name(f"{run.name}.checkpoints").glob("checkpoint-*"), key=lambda path: path.stat().st_mtime
            )
            runs.append((read_json(last / "trainer_state.json")["best_metric"], rate, *scores, run))
        _, rate, loss, baseline, run = min(runs)  # by the validation loss
        count = read_json(run / "training.json")["trained_parameters"] * (steps > 1)
        print(f"{name:42} test loss {loss:.3f} (frequencies {baseline:.3f}), {count:,} trained, rate {rate:g}")


if __name__ == "__main__":
    run_parts(__doc__, {"lora": lora})
