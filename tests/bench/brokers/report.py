"""The report as text."""

from workloads import IN_MEMORY, NAMES, ON_DISK, Fields

IN_MEMORY_WARNING = "The data was IN MEMORY, where a sync does nothing: these are not figures of a disk."


def row(name: str, *cells: object) -> str:
    return f"  {name:<24}" + "".join(f"{cell:>12,.0f}" if isinstance(cell, (int, float)) else f"{cell!s:>12}"
                                     for cell in cells)


def three(figure: Fields, scale: float = 1) -> list[float]:
    return [figure[name] * scale for name in ("median", "min", "max")]


def setting_of(series: Fields) -> str:
    setting = series["setting"]
    if setting["mode"].isdigit() and "system" not in setting:
        return f"  frames of {setting['mode']} KiB"
    return f"  {setting['mode']}, batches of {setting['batch']}, window {setting['window']}" if "window" in setting else ""


def rates(result: Fields) -> list[str]:
    lines = [row("messages/s", "median", "slowest", "fastest", "server ns", "clients ns")]
    lines += [row(NAMES[system], *three(series["messages_per_second"]), series["server_cpu_ns"]["median"],
                  series["client_cpu_ns"]["median"]) + setting_of(series)
              for system, series in result["systems"].items()]
    if disks := result.get("disk"):
        lines += [row("payload MB/s"),
                  row("Fairlane", *three(result["systems"]["fairlane"]["messages_per_second"], result["size"] / 1e6))]
        lines += [row(f"disk, {int(size) >> 20} MiB writes", *three(disk["bytes_per_second"], 1e-6))
                  for size, disk in disks.items()]
        if any(disk["in_memory"]["max"] for disk in disks.values()):
            lines.append(IN_MEMORY_WARNING)
    return lines


def latencies(result: Fields) -> list[str]:
    figures = [figure for figure in ("p50", "p99") if f"{figure}_us" in result["systems"]["fairlane"]]
    lines = [row("microseconds", *(cell for figure in figures for cell in (figure, "least", "most")))]
    return lines + [row(NAMES[system], *(cell for figure in figures for cell in three(series[f"{figure}_us"])))
                    + setting_of(series) for system, series in result["systems"].items()]


def verdict(target: Fields) -> str:
    bound = f"at least {target['at_least']}" if target["at_least"] else f"at most {target['at_most']}"
    return f"  {target['name']:<66}{target['value']:>8.2f}  {bound:<13}{'met' if target['met'] else 'MISSED'}"


def text(report: Fields) -> str:
    lines = [f"{report['rounds']} rounds of {report['seconds']} s on loopback; clients and server share "
             f"{report['cpus']} CPUs. A message counts from publish to ack, with count and order checked."]
    compared = [result for result in report["results"].values() if "systems" in result]
    for result in compared:
        timed = "p50_us" in result["systems"]["fairlane"]
        lines += ["", result["title"], *(latencies(result) if timed else rates(result))]
    for title, guarantees, on_disk in (("In memory", IN_MEMORY, False), ("On disk", ON_DISK, True)):
        if used := {system for result in compared if ("disk" in result) == on_disk for system in result["systems"]}:
            lines += ["", title, *(f"  {NAMES[system]:<15}{what}" for system, what in guarantees.items()
                                   if system in used)]
    return "\n".join([*lines, "", "Targets", *map(verdict, report["targets"])])
