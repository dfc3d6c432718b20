"""Training that must come out right with no setting."""

import mne
import numpy as np
import peft
import pytest
import torch
from small_data import QUICK, small_raw
from transformers import AutoModel, AutoModelForSequenceClassification, Trainer, TrainingArguments, pipeline

import meg_transformers as mt
from meg_transformers.kernels import full_precision
from meg_transformers.models.forecasting.autoregression import noise_gain
from meg_transformers.training.recipe import load_recipe

pytestmark = pytest.mark.filterwarnings("ignore::meg_transformers.DataWarning")


def test_the_noise_gain_is_that_of_the_formula():
    assert noise_gain(np.array([-0.5, 0.9])) == pytest.approx(1.5 / (0.5 * (1.5**2 - 0.9**2)))
    assert noise_gain(np.array([0.3, 0.9])) == np.inf


def test_ar_is_stable_on_band_limited_trials(shared, tmp_path):
    epochs = mne.read_epochs(shared / "labelled/trials-epo.fif").pick(range(12))
    mt.train("ar", epochs, tmp_path / "ar", settings={"gradient_checkpointing": True})
    made = pipeline(model=str(tmp_path / "ar"))(duration=20, seed=0).get_data()
    assert made.std(1) == pytest.approx(epochs.get_data().std((0, 2)), rel=0.4, abs=0)


def test_jointmeg_gains_the_components_that_earlier_projectors_had_removed(tmp_path):
    plain = small_raw(30, 18, 100, labels=()).pick("mag")
    cleaned, settings = plain.copy().add_proj(mne.compute_proj_raw(plain, n_mag=2)), QUICK | {"ar_order": 16}
    first = mt.train("jointmeg-tiny", cleaned, tmp_path / "a", max_steps=1, subject="a", settings=settings)
    tuned = mt.train(tmp_path / "a", plain, tmp_path / "b", max_steps=1, subject="b")
    assert (first.model.config.rank, tuned.model.config.rank) == (4, 6)
    generator = pipeline(model=str(tmp_path / "b"))
    for subject, raw in (("a", cleaned), ("b", plain)):
        made, real = generator(duration=15, subject=subject, seed=0), tuned.feature_extractor.preprocess(raw)
        assert made.get_data().var() == pytest.approx(real.get_data().var(), rel=0.25, abs=0)


def test_a_preset_takes_the_input_of_the_model_that_it_starts_from(tmp_path):
    mt.MEGXLFeatureExtractor(l_freq=2, h_freq=20, segment_seconds=2).save_pretrained(tmp_path)
    mt.MEGXLConfig().save_pretrained(tmp_path)
    words = load_recipe("megxl-words-tiny", {"pretrained": tmp_path}).extractor
    assert (words.band, words.segment_seconds) == ((2, 20), 2)
    assert load_recipe("megxl-tiny", {"codec": tmp_path, "l_freq": 1}).extractor.band == (1, 20)


def test_a_plain_trainer_and_peft_both_save_the_coupling(tmp_path):
    def correlation(model):
        return (model.coupling @ model.coupling.T)[0, 1].item()

    raw = small_raw(10, 4, 100)
    model, extractor = mt.from_preset("gpt2meg-tiny", raw)
    arguments = TrainingArguments(tmp_path / "plain", max_steps=1, use_cpu=True)
    Trainer(model, arguments, train_dataset=extractor.as_dataset(raw, model.config), processing_class=extractor).train()
    base = str(tmp_path / "plain/checkpoint-1")
    assert (
        correlation(AutoModel.from_pretrained(base)) == pytest.approx(correlation(model)) and correlation(model) > 0.3
    )
    config = peft.LoraConfig(r=2, target_modules=model.lora_targets(), task_type="CAUSAL_LM")
    adapted = peft.get_peft_model(AutoModel.from_pretrained(base), config)
    raw._data[1] *= -1
    Trainer(adapted, arguments, train_dataset=extractor.as_dataset(raw, model.config)).train()
    adapted.save_pretrained(tmp_path / "adapter")
    again = peft.PeftModel.from_pretrained(AutoModel.from_pretrained(base), tmp_path / "adapter")
    assert correlation(again) == correlation(AutoModel.from_pretrained(tmp_path / "adapter")) < -0.3
    assert again.generate(input_ids=torch.zeros(1, 4, 2).long(), max_new_tokens=2, seed=0).shape == (1, 4, 4)


@pytest.mark.parametrize("task_type", [None, "SEQ_CLS"])
def test_peft_trains_and_saves_a_new_head(small_model, tmp_path, task_type):
    def load(seed):
        torch.manual_seed(seed)
        return AutoModelForSequenceClassification.from_pretrained(small_model[0], num_labels=3)

    model, inputs = load(0), {"input_ids": torch.randint(256, (2, 12, 20))}
    model = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=model.lora_targets(), task_type=task_type))
    model(**inputs, labels=torch.tensor([0, 2])).loss.backward()
    assert any(".head." in name and value.grad is not None for name, value in model.named_parameters())
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(
        peft.PeftModel.from_pretrained(load(1), tmp_path)(**inputs).logits, model(**inputs).logits
    )


def test_full_precision_switches_tf32_off_for_products_too():
    matmul = torch.backends.cuda.matmul
    earlier, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        with full_precision(torch.device("cuda")):
            assert matmul.fp32_precision == "ieee"
        assert matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = earlier
