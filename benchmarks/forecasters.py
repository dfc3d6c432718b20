"""Every tiny forecaster on the MNE sample recording, and what coupled sampling changes."""

import time

import numpy as np
from common import SAMPLE, correlation_agreement, run_parts, spectrum_error, trained, white_noise
from transformers import pipeline

PRESETS = ("gpt2meg-tiny", "wavenet-tiny", "wavenet-mix-tiny", "ar-tiny", "flatgpt2-tiny")


def real(folder):
    for preset in PRESETS:
        loss, frequencies = trained(preset, SAMPLE, folder / f"real-{preset}")
        generator = pipeline("meg-generation", model=str(folder / f"real-{preset}"))
        truth = generator.feature_extractor.preprocess(SAMPLE).get_data()
        print(f"{preset}: loss {loss:.3f}, token frequencies {frequencies:.3f}")
        for coupled in (True, False) if generator.model.coupling is not None else (True,):
            values = generator(duration=20, seed=0, coupled=coupled).get_data()
            spectrum, agreement = spectrum_error(truth, values), correlation_agreement(truth, values)
            print(
                f"  coupled={coupled}: spectrum {spectrum:.2f} dB, channel correlations r = {agreement:.2f}", flush=True
            )
    halves = np.array_split(truth, 2, axis=1)
    print(f"real halves: spectrum {spectrum_error(*halves):.2f} dB, r = {correlation_agreement(*halves):.2f}")
    print(f"white noise: spectrum {spectrum_error(truth, white_noise(truth)):.2f} dB")


def cost(folder):
    """Time the two samplers in alternation and in CPU time, so that the machine's drift falls on both."""
    for preset in PRESETS[:-1]:
        trained(preset, SAMPLE, folder / f"real-{preset}")
        generator = pipeline("meg-generation", model=str(folder / f"real-{preset}"))
        ids = generator.feature_extractor(SAMPLE)["input_ids"][..., :64]
        seconds = {True: [], False: []}
        for coupled in (True, False) * 8:
            start = time.process_time()
            generator.model.generate(ids, max_new_tokens=64, coupled=coupled)
            seconds[coupled].append(time.process_time() - start)
        print(f"{preset}: coupling adds {100 * (np.median(np.divide(seconds[True], seconds[False])) - 1):.1f} %")


if __name__ == "__main__":
    run_parts(__doc__, {"real": real, "cost": cost})
