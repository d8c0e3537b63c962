"""What a run reports of its work, and that no benchmark's job does more than is recorded."""

import pytest

import jaxboson as jb
from benchmarks import work
from jaxboson import progress
from tests.marks import few_levels

DRIVEN = jb.Network([jb.Mode("q", 5.0, levels=2)], pulses=[jb.Pulse("q", "cosine", 20, 0.05, name="x")])


@pytest.mark.slow
@pytest.mark.parametrize("job", work.OTHER_JOBS)
@few_levels
def test_a_job_does_its_recorded_work(job):
    """`test_cases.py` does the same for the jobs that are cases."""
    assert work.departures(job, work.OTHER_JOBS[job]().run()) == {}


@few_levels
def test_more_work_than_the_table_allows_is_noticed():
    experiment = work.OTHER_JOBS["one-transmon"]()
    stricter = jb.Experiment(experiment.model, experiment.task, tolerance=1e-9)
    assert "steps" in work.departures("one-transmon", stricter.run())


def test_the_steps_are_those_that_the_solver_reports_as_it_goes(monkeypatch):
    reported = []
    monkeypatch.setattr(progress, "report", reported.append)
    stats = jb.Experiment(DRIVEN, jb.Expect("n(q)")).run().stats
    assert stats["steps"] == sum(reported) > 0
    assert stats["states"] == 2


def test_a_second_call_does_the_same_work_and_compiles_nothing():
    experiment = jb.Experiment(DRIVEN, jb.Gate("q", "X"))
    first = experiment.run()
    second = experiment.run()
    assert second.stats == first.stats | {"compilations": 0}
    assert second.to_dict()["stats"] == second.stats


def test_little_memory_changes_no_count():
    modes = [jb.Mode(f"q{k}", 5.0 + 0.1 * k, levels=2) for k in range(7)]
    network = jb.Network(modes, pulses=[jb.Pulse("q0", "cosine", 20, 0.05)])
    task = jb.Gate([mode.name for mode in modes], ["X", *"IIIIII"])
    whole, chunked = (jb.Experiment(network, task, memory=memory).run() for memory in (None, 0.003))
    assert work.counts(whole) == work.counts(chunked)


@pytest.mark.slow
def test_tuning_counts_each_solve_of_its_search(nothing_compiled):
    tuned = jb.Experiment(DRIVEN.replace({"x.amplitude": 0.04}), jb.Gate("q", "X"), optimize=jb.Optimize("x.amplitude"))
    result = tuned.run()
    assert result.stats["runs"] > len(result.history) > 1
    assert result.stats["compilations"] >= 1
