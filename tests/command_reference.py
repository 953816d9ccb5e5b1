"""The generated part of docs/command.md, from the command's parser."""

import argparse
from collections import defaultdict

from ceed_pp.cli import main
from ceed_pp.cli.arguments import EXAMPLES, SUMMARIES, build_parser

EXIT_STATUSES = {
    main.SUCCESS: "The command succeeded, and its answer is feasible or secure.",
    main.BAD_INPUT: "The input is wrong, or an output cannot be written. The message says where.",
    main.NOT_FEASIBLE: "The answer is not feasible, or not secure. It is printed and written all "
    "the same. An audit has this status if any of its dispatches is not feasible, and a study only "
    "if none of its runs is feasible. A front has it if it has no point, and a comparison of "
    "losses if the AC dispatch of the net's own load is not feasible.",
    main.INTERRUPTED: "Ctrl-C ended the work. The best answer so far, if any, is printed and "
    "written.",
}
UNGROUPED = ("positional arguments", "options")


def command_reference():
    parser = build_parser()
    (subparsers,) = (action for action in parser._actions if action.dest == "command")
    commands = subparsers.choices
    shared = defaultdict(lambda: defaultdict(list))  # the commands, by group and flag
    for name, command in commands.items():
        for group in _shared_groups(command):
            for action in group._group_actions:
                shared[group.title][_entry(action)].append(name)
    parts = [
        "## Exit status",
        "| Status | Meaning |\n|---|---|\n"
        + "\n".join(f"| {status} | {meaning} |" for status, meaning in EXIT_STATUSES.items()),
        "## Commands",
        "\n".join(f"- {_entry(action)}" for action in parser._actions if action.option_strings),
        *(part for name, command in commands.items() for part in _command(name, command)),
        "## Shared flags",
        *(part for title, entries in shared.items() for part in _group(title, entries)),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _shared_groups(command):
    groups = command._action_groups
    return [group for group in groups if group.title not in UNGROUPED and group._group_actions]


def _command(name, command):
    positional = [_spelling(action) for action in command._actions if not action.option_strings]
    groups = [group for group in command._action_groups if group.title in UNGROUPED]
    own = [action for group in groups for action in group._group_actions if action.dest != "help"]
    titles = [group.title for group in _shared_groups(command)]
    links = ", ".join(f"[{title}](#{title.replace(' ', '-')})" for title in titles)
    examples = "\n".join(f"ceed-pp {name} {line}".rstrip() for line in EXAMPLES[name])
    return [
        f"### {name}",
        f"`{' '.join(['ceed-pp', name, *positional, '[FLAGS]'])}`",
        command.description,
        "\n".join(f"- {_entry(action)}" for action in own),
        f"Its shared flags: {links}.",
        f"```sh\n{examples}\n```",
    ]


def _group(title, entries):
    everyone = [name for name in SUMMARIES if any(name in names for names in entries.values())]
    lines = []
    for entry, names in sorted(entries.items(), key=lambda item: _place(item[0], entries)):
        others = [name for name in everyone if name not in names]
        word, listed = ("Only", names) if len(names) <= len(others) else ("Not", others)
        lines.append(f"- {entry}" + (f" *{word} for {', '.join(listed)}.*" if others else ""))
    return [f"### {title.capitalize()}", f"For {', '.join(everyone)}.", "\n".join(lines)]


def _place(entry, entries):
    """The forms that one flag has in different commands stand together."""
    flags = [other.split()[0].strip("`:,") for other in (*entries, entry)]
    return flags.index(flags[-1])


def _entry(action):
    required = " (required)" if action.required and action.option_strings else ""
    return f"`{_spelling(action)}`{required}: {action.help}."


def _spelling(action):
    value = action.metavar or "{" + ",".join(action.choices or ()) + "}"
    if action.nargs == argparse.OPTIONAL:
        value = f"[{value}]"
    return f"{', '.join(action.option_strings)} {'' if action.nargs == 0 else value}".strip()
