"""Reads back what TensorBoard would show."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata


def row(folder):
    """A run's settings and final metrics in the HParams tab."""
    events = EventAccumulator(str(folder)).Reload()
    content = events.PluginTagToContent("hparams")
    experiment = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
    start = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    settings = {name: getattr(value, value.WhichOneof("kind")) for name, value in start.hparams.items()}
    assert settings.keys() <= {column.name for column in experiment.hparam_infos}
    logged = [column for column in experiment.metric_infos if column.name.tag in events.Tags()["scalars"]]
    return settings, {column.display_name: events.Scalars(column.name.tag)[-1].value for column in logged}


def charts(folder):
    """The points `(step, value)` of each curve that is drawn, without the final metrics."""
    events = EventAccumulator(str(folder)).Reload()
    return {
        tag: [(point.step, point.value) for point in events.Scalars(tag)]
        for tag in events.Tags()["scalars"]
        if tag not in events.summary_metadata and not tag.startswith("whole_run/")
    }
