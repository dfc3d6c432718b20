import mne
import mne_bids
import numpy as np
import pandas as pd

from meg_transformers.simulation import simulate


def test_command_writes_what_mne_bids_reads_back(cli, tmp_path):
    root = tmp_path / "words"
    arguments = ["simulate", "--output", root, "--task", "words", "--subjects", 2, "--duration", 12, "--system", "kit"]
    assert cli(*arguments)[0] == 0
    truth = simulate("words", 12, subject=2, system="kit")
    path = mne_bids.BIDSPath(subject="02", task="words", datatype="meg", root=root)
    raw = mne_bids.read_raw_bids(path)
    np.testing.assert_allclose(raw.get_data(), truth.raw.get_data(), rtol=1e-6)
    events = pd.read_csv(path.copy().update(suffix="events", extension=".tsv").fpath, sep="\t")
    assert list(events.word) == list(truth.raw.annotations.description)
    assert events.sequence_id.is_monotonic_increasing and events.sequence_id.nunique() > 1
    np.testing.assert_array_equal(mne.find_events(raw)[:, [0, 2]], events[["sample", "value"]])

    folder = root / "derivatives" / "truth" / "sub-02"
    visits = pd.read_csv(folder / "sub-02_task-words_states.tsv", sep="\t")
    states = np.repeat(visits.state.map(truth.state_names.index), (visits.duration * 200).round().astype(int))
    np.testing.assert_array_equal(states, truth.states)
    evoked = mne.read_evokeds(folder / "sub-02_task-words_ave.fif", events.word[0])
    np.testing.assert_allclose(evoked.data, truth.evoked[events.word[0]].data, rtol=1e-6, atol=1e-24)

    status, printed = cli(*arguments)
    assert status == 1 and "--overwrite" in printed


def test_slow_rhythms_are_written_with_their_truth_and_replaced_with_it(cli, tmp_path):
    arguments = ["simulate", "--output", tmp_path / "out", "--duration", 10, "--sfreq", 50]
    assert cli(*arguments, "--slow-rhythms", 2)[0] == 0
    truth = simulate(duration=10, sfreq=50, slow_rhythms=2)
    raw = mne.io.read_raw(tmp_path / "out/sub-01/meg/sub-01_task-evoked_meg.fif")
    np.testing.assert_allclose(raw.get_data(), truth.raw.get_data(), rtol=1e-6)
    table = tmp_path / "out/derivatives/truth/sub-01/sub-01_task-evoked_rhythms.tsv"
    np.testing.assert_allclose(pd.read_csv(table, sep="\t"), pd.DataFrame(truth.rhythm_visits))
    assert cli(*arguments, "--overwrite")[0] == 0 and not table.exists()


def test_a_mistake_leaves_nothing_behind(cli, tmp_path):
    status, printed = cli("simulate", "--output", tmp_path / "out", "--system", "ctff")
    assert status == 1 and "Did you mean 'ctf'" in printed
    assert not list(tmp_path.iterdir())
