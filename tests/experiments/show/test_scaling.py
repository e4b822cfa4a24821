"""What the scaling plot says, and leaves out, where a reader could be misled."""

from matplotlib.figure import Figure

import experiments

SERIAL = [1.0] * 5, {}
STEADY = [0.60, 0.61, 0.60, 0.59, 0.60]


def on(scheduler, threads, **more):
    return {"scheduler": scheduler, "threads": threads, **more}


def labels(legend):
    return {text.get_text() for text in legend.get_texts()}


def test_a_scheduler_that_was_only_simulated_is_not_drawn_among_the_measurements(made_up):
    simulated = on("locality", 8, kind="simulated", curve="1:1.0 2:0.5 4:0.3", profile="paper")
    runs = experiments.load(made_up(SERIAL, (STEADY, on("threads", 2)), ([0.2], simulated)))
    lines = experiments.plot_scaling(runs).axes[0].lines
    colour = next(line.get_color() for line in lines if line.get_marker() == "h")
    assert {x for line in lines if line.get_color() == colour for x in line.get_xdata()} == {4, 8}


def test_a_very_wide_interval_is_cut_short_and_not_left_out(made_up):
    wild = [0.2, 1.5, 0.4, 1.1, 0.6], on("dask", 2)
    figure = experiments.plot_scaling(experiments.load(made_up(SERIAL, wild)))
    assert "a wide interval, cut short" in labels(figure.legends[0])
    (bar,) = (line for line in figure.axes[0].lines if line.get_linestyle() == ":")
    assert 1.9 < max(bar.get_ydata()) / min(bar.get_ydata()) < 2.01


def test_times_under_other_load_are_marked(made_up):
    loaded = made_up(SERIAL, (STEADY, on("threads", 2, disturbed=True)))
    assert "under other load" in experiments.plot_scaling(loaded).axes[0].get_title()


def test_two_panels_of_ones_own_share_a_legend(made_up):
    runs = experiments.load(made_up(SERIAL, (STEADY, on("threads", 2))))
    left, right = Figure().subplots(1, 2)
    experiments.plot(runs, "scaling", ax=left)
    experiments.plot(runs, "efficiency", ax=right)
    assert "threads" in labels(left.get_legend()) and right.get_legend() is None
