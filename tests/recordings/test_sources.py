import types

import numpy as np
import pytest

import sjde_jax as sj
from tests.problems import KEY

pd = pytest.importorskip("pandas")
TRIAL, STEP = np.divmod(np.arange(480), 12)
LABELS = ["rest", "move"] * 20
YS = (TRIAL[:, None] % 2 * [1, 0] + np.random.default_rng(0).normal(size=(480, 2))).reshape(40, 12, 2)
WIDE = pd.DataFrame({"trial": TRIAL, "label": np.repeat(LABELS, 12), "time": STEP / 100})
WIDE[["C3", "C4"]] = YS.reshape(-1, 2)
LONG = WIDE.melt(["trial", "label", "time"], var_name="channel")
DAYS = WIDE.assign(day=np.where(TRIAL < 20, "mon", "tue"), trial=TRIAL % 20)
FORMS = {
    "wide": WIDE,
    "descriptions": WIDE.assign(age=TRIAL * 2, count=STEP, marker=(STEP == 0) * (TRIAL % 2 + 1), block=STEP // 6),
    "indexed": WIDE.convert_dtypes().set_index(["trial", "time"]),
    "interleaved": WIDE.sort_values("time", kind="stable"),
    "a day for each step": WIDE.drop(columns="time").assign(day=STEP),
    "long": LONG,
    "long by time": LONG.sort_values(["trial", "time"], kind="stable"),
    "long without times": LONG.drop(columns="time"),
    "long with markers": WIDE.assign(STI=TRIAL % 2).melt(["trial", "label", "time"], var_name="electrode"),
    "times as headings": LONG.pivot(index=["trial", "label", "channel"], columns="time", values="value"),
    "days": DAYS,
    "days written once": DAYS.drop(columns="time").assign(day=DAYS.day.where(np.arange(480) % 240 == 0)),
    "a day retyped": DAYS.assign(day=DAYS.day.mask(DAYS.index == 3, "Mon.")),
    "days and channels": DAYS.melt(["trial", "label", "time", "day"]),
    "people and sessions": WIDE.assign(subject=TRIAL // 20, session=TRIAL // 10 % 2, trial=TRIAL % 10),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_trials(form, tmp_path):
    FORMS[form].to_csv(tmp_path / "a.csv")
    for source in (FORMS[form], tmp_path / "a.csv"):
        trials = sj.read_trials(source)
        np.testing.assert_equal((trials.ys, trials.labels, trials.channels), (YS, LABELS, ("C3", "C4")))


def test_a_row_that_a_long_table_lacks_is_a_missing_reading():
    ys = np.array(sj.read_trials(LONG.drop(index=[3, 480])).ys)
    assert np.argwhere(ys != YS).tolist() == np.argwhere(np.isnan(ys)).tolist() == [[0, 0, 1], [0, 3, 0]]


@pytest.mark.parametrize(
    ("frame", "remedy"),
    [
        (DAYS.rename(columns={"day": "Tag"}), {"trial_column": ["Tag", "trial"]}),
        (LONG.rename(columns={"channel": "Kanal"}), {"channel_column": "Kanal"}),
    ],
)
def test_an_unknown_column_that_divides_the_trials_is_named(frame, remedy):
    with pytest.raises(sj.InputError, match=r"'(tag|kanal)' divides each trial.*trial_column=.*channel_column="):
        sj.read_trials(frame)
    with pytest.warns(sj.ResultWarning, match="divides each trial"):
        sj.read_trials(frame.drop(columns="time"))
    np.testing.assert_equal(sj.read_trials(frame, **remedy).ys, YS)


def test_restarts_and_repeats_that_no_column_explains_are_said():
    with pytest.warns(sj.ResultWarning, match="row 240: an earlier trial comes back"):
        sj.read_trials(DAYS.drop(columns=["day", "time"]))
    with pytest.warns(sj.ResultWarning, match="cuts in two a trial"):
        sj.read_trials(DAYS.assign(day=DAYS.day.mask(DAYS.index == 0, "mno")))
    with pytest.warns(sj.ResultWarning, match="times repeat"):
        sj.read_trials(FORMS["long by time"].drop(columns="channel"))
    with pytest.raises(sj.InputError, match="starts again within one trial"):
        sj.read_trials(WIDE.assign(trial=np.where(TRIAL == 2, 0, TRIAL)).sort_values("trial", kind="stable"))


def epochs():
    """What the package uses of an mne.Epochs."""
    data = np.concatenate([YS, YS * 0 + 1], 2).swapaxes(1, 2)
    return types.SimpleNamespace(
        get_data=lambda: data,
        get_channel_types=lambda: ["eeg", "eeg", "eeg", "stim"],
        ch_names=["C3", "C4", "Cz", "STI 014"],
        info={"bads": ["Cz"]},
        events=np.c_[np.zeros((40, 2), int), 5 + np.arange(40) % 2],
        event_id={"rest": 5, "move": 6},
        metadata=pd.DataFrame({"task": LABELS}),
    )


def test_frames_and_epochs_fit_as_their_arrays_do(capsys):
    expected = sj.fit(YS, 1.0, LABELS)
    unlabelled, renamed = WIDE.drop(columns="label"), LONG.rename(columns={"label": "task"})
    for arguments in [
        (WIDE,),
        (unlabelled, 1.0, LABELS),
        (renamed, None, "task"),
        (epochs(), 1.0, "task"),
        (epochs(),),
    ]:
        model = sj.fit(*arguments)
        assert model.labels == expected.labels
        np.testing.assert_array_equal(model.covs, expected.covs)
    assert capsys.readouterr().err.endswith("Left out: the bad channels Cz; the stimulus channels STI 014.\n")
    one_row_each = sj.fit(pd.DataFrame(YS[..., 0]), 1.0, LABELS)
    np.testing.assert_array_equal(one_row_each.covs, sj.fit(YS[..., 0], 1.0, LABELS).covs)


def test_only_the_good_data_channels_of_epochs_are_read():
    source = epochs()
    source.get_channel_types = lambda: ["eeg", "eog", "ecg", "stim"]
    assert sj.read_trials(source).channels == ("C3",)
    plan, source = sj.plan(KEY, sj.fit(epochs()), sj.Targets(0.2), np.eye(2), 12), epochs()
    source.info = {"bads": ["C4"]}
    with pytest.warns(sj.ResultWarning) as caught:
        found, expected = sj.replay(plan, source), sj.replay(plan, YS * [1, np.nan], None, LABELS)
    assert "C4 are marked bad" in str(caught[0].message)
    np.testing.assert_equal(found.estimates, expected.estimates)


def test_a_correlation_of_innovations_that_are_too_large_is_at_most_one():
    plan = sj.plan(KEY, sj.LinearGaussian([0, 1], 0), sj.Targets(0.2), 1.0, 12)
    with pytest.warns(sj.ResultWarning, match=r"correlation from step to step [^.]*0\.[89]\d"):
        sj.replay(plan, 3 * YS[..., :1].cumsum(1), None, np.arange(40) % 2)


def test_channels_go_by_name_into_a_stored_plan(tmp_path):
    with pytest.warns(sj.ResultWarning, match="channel Cz, which is flat"):
        model = sj.fit(WIDE.assign(Cz=2.0))
    sj.save(tmp_path / "plan.json", sj.plan(KEY, model, sj.Targets(0.2), np.eye(3), 12))
    plan, ys = sj.load_tuned(tmp_path / "plan.json"), np.concatenate([YS, np.full((40, 12, 1), 2.0)], 2)
    expected, backwards = sj.replay(plan, ys, None, LABELS), WIDE.assign(Cz=2.0).iloc[:, ::-1]
    for frame in (backwards, backwards.melt(["trial", "label", "time"])):
        np.testing.assert_equal(sj.replay(plan, frame).estimates, expected.estimates)
    np.testing.assert_allclose(plan.run(backwards[:12]).estimate, expected.estimates[0], rtol=1e-6)
    with pytest.raises(sj.InputError, match="fitted to the channel 'Cz', which these trials lack"):
        sj.replay(plan, LONG)
