"""The kinds of panel, and the page around them."""

from itertools import count
from string import ascii_uppercase

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, statetimeline, table, timeseries
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as model
from grafana_foundation_sdk.models.prometheus import PromQueryFormat
from promql import series

Panel = stat.Panel | statetimeline.Panel | table.Panel | timeseries.Panel

_SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
_COLUMNS = 24


def _query(expression: str, name: str = "A") -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(_SOURCE).ref_id(name).expr(expression)


def _colours(mode: model.FieldColorModeId) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(mode)


def _steps(base: str, above: dict[float, str]) -> dashboard.ThresholdsConfig:
    steps = [model.Threshold(None, base), *(model.Threshold(*step) for step in above.items())]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


def figure(
    title: str, description: str, unit: str, query: str, colour: str = "text", above: dict[float, str] | None = None
) -> Panel:
    """One number, in `colour` until it reaches a key of `above`."""
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .height(4)
        .with_target(_query(query).instant())
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(options.BigValueGraphMode.NONE)
        .color_scheme(_colours(model.FieldColorModeId.THRESHOLDS))
        .thresholds(_steps(colour, above or {}))
    )


def lines(title: str, description: str, unit: str, queries: dict[str, str], signed: bool = False) -> Panel:
    """`queries` maps a legend to its query."""
    legend = common.VizLegendOptions().show_legend(True).display_mode(options.LegendDisplayMode.LIST)
    tooltip = common.VizTooltipOptions().mode(options.TooltipDisplayMode.MULTI).sort(options.SortOrder.DESCENDING)
    panel = (
        timeseries.Panel()
        .title(title)
        .description(description)
        .unit(unit)
        .height(8)
        .fill_opacity(8)
        .color_scheme(_colours(model.FieldColorModeId.PALETTE_CLASSIC))
        .legend(legend.placement(options.LegendPlacement.BOTTOM))
        .tooltip(tooltip)
    )
    for name, (label, query) in zip(ascii_uppercase, queries.items(), strict=False):
        panel.with_target(_query(query, name).range().legend_format(label))
    return panel if signed else panel.min(0)


def states(title: str, description: str, label: str, query: str, meanings: dict[int, tuple[str, str]]) -> Panel:
    """A band for each series. `meanings` maps a value to its word and colour."""
    words = {str(value): model.ValueMappingResult(*meaning) for value, meaning in meanings.items()}
    return (
        statetimeline.Panel()
        .title(title)
        .description(description)
        .unit("none")
        .height(9)
        .per_page(20)
        .with_target(_query(query).range().legend_format(label))
        .mappings([model.ValueMap(words)])
        # With the default scheme, thresholds, the panel would merge the values that share a threshold.
        .color_scheme(_colours(model.FieldColorModeId.FIXED).fixed_color("text"))
        .legend(common.VizLegendOptions().show_legend(False))
    )


def heatmap(title: str, description: str, query: str, rows: str, columns: str) -> Panel:
    """A table with coloured cells, because Grafana's heatmap panel cannot put names on both axes."""
    matrix = {"rowField": rows, "columnField": columns, "valueField": "Value", "emptyValue": "null"}
    cells = options.TableColoredBackgroundCellOptions(options.TableCellBackgroundDisplayMode.BASIC)
    coloured = [model.DynamicConfigValue("custom.cellOptions", cells), model.DynamicConfigValue("noValue", "0")]
    return (
        table.Panel()
        .title(title)
        .description(description)
        .unit("short")
        .height(10)
        .min(0)
        .min_width(110)
        .with_target(_query(query).instant().format(PromQueryFormat.TABLE))
        .with_transformation(model.DataTransformerConfig("groupingToMatrix", options=matrix))
        .color_scheme(_colours(model.FieldColorModeId.CONTINUOUS_BLUES))
        .override_by_field_type("number", coloured)
    )


def _label_variable(label: str, of_series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(label)
        .label(label.capitalize())
        .datasource(_SOURCE)
        .query(f"label_values({of_series}, {label})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )


def page(uid: str, title: str, description: str, sections: dict[str, list[list[Panel]]]) -> model.Dashboard:
    """A section is a list of strips, and the panels of a strip share the page's width equally."""
    nodes = _label_variable("node", series("node_up")).multi(True).include_all(True).all_value(".*")
    others = dashboard.DashboardLink("LMEdge").type(model.DashboardLinkType.DASHBOARDS).tags(["lmedge"])
    board = (
        dashboard.Dashboard(title)
        .uid(uid)
        .description(description)
        .tags(["lmedge"])
        .time("now-1h", "now")
        .refresh("30s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.include_vars(True).keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(_label_variable("job", "lmedge_queue_depth"))
        .with_variable(nodes.current(model.VariableOption(text=["All"], value=["$__all"])))
    )
    ids = count(1)
    for heading, strips in sections.items():
        board.with_row(dashboard.Row(heading).id(next(ids)))
        for strip in strips:
            for panel in strip:
                board.with_panel(panel.id(next(ids)).datasource(_SOURCE).span(_COLUMNS // len(strip)))
    return board.build()
