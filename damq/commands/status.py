"""Show a running cluster: its slot, its members, and who is waiting for what."""

import argparse

from damq import terminal
from damq.clock_client import read_status
from damq.commands import shared
from damq.status import AgentStatus, Status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_clock_arguments(parser)
    shared.add_json_argument(parser)


def run(arguments: argparse.Namespace) -> None:
    status = read_status(arguments.clock, tls_dir=arguments.tls_dir)
    if arguments.json:
        shared.print_json(status.to_json())
    else:
        _show(status)


def _show(status: Status) -> None:
    end = f" of {status.slots:,}" if status.slots else ""
    print(
        f"{status.scenario} under {status.policy}, {status.mode}: "
        f"{status.state} at slot {status.slot:,}{end}"
    )
    if status.waiting_for:
        print(f"waiting for {', '.join(status.waiting_for)}")
    print()
    terminal.print_table(
        ["agent", "arrived", "served", "queued", "abandoned", "missed slots", "now"],
        [
            [a.name, a.arrived, a.served, a.queued, a.abandoned, a.missed_slots, _doing(a)]
            for a in status.agents
        ],
    )
    print()
    terminal.print_table(
        ["server", "picks", "successes", "delivered", "missed slots", "address"],
        [
            [
                s.name,
                s.picks,
                s.successes,
                s.delivered,
                s.missed_slots,
                s.address or "not connected",
            ]
            for s in status.servers
        ],
    )


def _doing(agent: AgentStatus) -> str:
    if not agent.connected:
        return "not connected"
    if agent.waiting_until_slot:
        doing = f"waiting for the next epoch, until slot {agent.waiting_until_slot:,}"
    else:
        doing = f"bidding at {agent.server}" if agent.server else "idle"
    return doing + (f"; can't reach {', '.join(agent.unreachable)}" if agent.unreachable else "")
