//! The table of commands and their default keys. Dispatch, hints, help and settings all read it.

/// An action that a key can be bound to. Commands may share a key if no component accepts both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Overview,
    Keys,
    Snapshots,
    Query,
    Ring,
    Cluster,
    Log,
    Usage,
    NextScreen,
    PreviousScreen,
    Prompt,
    Cache,
    Pause,
    Help,
    Back,
    Quit,

    Up,
    Down,
    Left,
    Right,
    PageUp,
    PageDown,
    First,
    Last,
    Open,
    Filter,
    Sort,
    Reverse,
    Copy,

    Earlier,
    Later,
    EarlierSpike,
    LaterSpike,
    GoTo,
    Live,
    Changes,
    Mark,
    Diff,
    Revert,
    Restore,
    ToggleKey,
    ToggleAll,

    New,
    Edit,
    EditInEditor,
    Delete,
    Erase,
    BringBack,
    Base,
    Blame,
    OnlyAuthor,
    Publish,
    Longer,
    Shorter,
    ShowKeys,
    Authors,
    Select,
    Follow,
    Import,
    Export,

    Snapshot,
    Verify,
    Backup,
    Save,
    Load,

    Where,
    Match,
    Group,
    Sum,

    Type,
    Coarser,
    Finer,
    Swap,
    Opposite,

    Drain,
    Rebalance,
    Switch,
    Purge,

    Submit,
    NextField,
    PreviousField,
    ToggleRaw,
    OpenEditor,
    Yes,
    No,
    Overwrite,
}

/// What must be allowed for a command to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Needs {
    Nothing,
    /// It changes the cluster, so `--read-only` hides it.
    Writing,
    /// It changes the data in view, so the present must be in view.
    Present,
}

/// A row of the table.
pub(crate) struct Binding {
    pub command: Command,
    /// Its name under `[console.keys]`.
    pub name: &'static str,
    /// Its default keys, separated by spaces.
    pub keys: &'static str,
    /// A word or two for the bottom line. Empty for an obvious key, which gets no hint.
    pub hint: &'static str,
    /// A line for the help.
    pub help: &'static str,
    pub needs: Needs,
}

macro_rules! table {
    ($($section:literal { $($command:ident $name:literal $keys:literal $needs:ident $hint:literal $help:literal;)* })*) => {
        &[$(($section, &[$(Binding {
            command: Command::$command,
            name: $name,
            keys: $keys,
            hint: $hint,
            help: $help,
            needs: Needs::$needs,
        }),*])),*]
    };
}

/// How many sections at the start of the table work on every screen.
pub(super) const EVERYWHERE: usize = 2;

/// The bindings, under the headings of the help.
pub(crate) const TABLE: &[(&str, &[Binding])] = table! {
    "Everywhere" {
        Overview       "overview"        "1"           Nothing ""           "Overview: is time moving?";
        Keys           "keys"            "2"           Nothing ""           "Keys: what is a key, and what was it?";
        Snapshots      "snapshots"       "3"           Nothing ""           "Snapshots: what did we keep?";
        Query          "query"           "4"           Nothing ""           "Query: which rows, at which moment?";
        Ring           "ring"            "5"           Nothing ""           "Ring: which small version is newer?";
        Cluster        "cluster"         "6"           Nothing ""           "Cluster: where is the data?";
        Log            "log"             "7"           Nothing ""           "Log: who changed this cache, and why?";
        Usage          "usage"           "8"           Nothing ""           "Usage: where is the memory, and what is hot?";
        NextScreen     "next_screen"     "tab"         Nothing ""           "the next screen";
        PreviousScreen "previous_screen" "backtab"     Nothing ""           "the previous screen";
        Prompt         "command"         ":"           Nothing "command"    "type a command; Tab completes it";
        Cache          "cache"           "c"           Nothing "cache"      "choose the cache to look at";
        Import         "import"          "i"           Present "import"     "import a file or a URL";
        Snapshot       "snapshot"        "s"           Writing "snapshot"   "make a snapshot of the moment in view";
        Pause          "pause"           "p"           Nothing "pause"      "pause the display, or resume it";
        Help           "help"            "?"           Nothing "help"       "the keys that work here";
        Back           "back"            "esc"         Nothing "back"       "close, clear the filter, leave the past";
        Quit           "quit"            "q"           Nothing "quit"       "quit; ctrl-c does at once, ctrl-z suspends";
    }
    "Time" {
        Earlier        "earlier"         "["           Nothing "step" "the previous epoch with a change";
        Later          "later"           "]"           Nothing ""           "the next epoch with a change";
        EarlierSpike   "earlier_spike"   "{"           Nothing "spikes"     "the previous spike on the strip";
        LaterSpike     "later_spike"     "}"           Nothing ""           "the next spike on the strip";
        GoTo           "go_to"           "t"           Nothing "go to" "go to an epoch, a snapshot or a time";
        Live           "live"            "L"           Nothing "live"       "return to the present";
        Changes        "changes"         "w"           Nothing "what changed" "what changed in the epoch in view";
        Mark           "mark"            "m"           Nothing "mark"       "mark this moment as A or B, or unmark it";
        Diff           "diff"            "D"           Nothing "diff"       "diff the marks, or one against the view";
        Restore        "restore"         "R"           Writing "restore"    "make the present equal to a moment";
    }
    "Diffs and previews" {
        Revert         "revert"          "r"           Writing "revert"     "undo these changes, after a preview";
        ToggleKey           "tick"            "space"       Nothing "untick"     "leave a key out, or in";
        ToggleAll        "tick_all"        "a"           Nothing "all"        "all keys, or none";
    }
    "Lists" {
        Up             "up"              "up k"        Nothing ""           "up";
        Down           "down"            "down j"      Nothing ""           "down";
        Left           "left"            "left h"      Nothing ""           "the pane or column to the left";
        Right          "right"           "right l"     Nothing ""           "the pane or column to the right";
        PageUp         "page_up"         "pgup ctrl-b" Nothing ""           "a page up";
        PageDown       "page_down"       "pgdn ctrl-f" Nothing ""           "a page down";
        First          "first"           "home g"      Nothing ""           "the first row";
        Last           "last"            "end G"       Nothing ""           "the last row";
        Open           "open"            "enter"       Nothing "open"       "open the row";
        Filter         "filter"          "/"           Nothing "filter"     "filter as you type";
        Sort           "sort"            "o"           Nothing "sort"       "sort by another column";
        Reverse        "reverse"         "O"           Nothing ""           "reverse the order";
        Copy           "copy"            "y"           Nothing "copy"       "copy to the clipboard, over SSH too";
    }
    "Data" {
        New            "new"             "n"           Present "new"        "add a key, or on Cluster a cache";
        Edit           "edit"            "e"           Present "edit"       "edit the selected row";
        EditInEditor    "edit_outside"    "E"           Present "$EDITOR"    "edit the value in $EDITOR";
        Delete         "delete"          "d"           Present "delete"     "delete the selected row, after asking";
        Select         "select"          "space"       Present "select"     "select several keys, for one delete";
        Erase          "erase"           "X"           Present "erase"      "remove the key from every epoch, for good";
        BringBack      "bring_back"      "b"           Present "bring back" "write an old version again";
        Base           "base"            "space"       Nothing "compare with" "compare other versions with this one";
        Blame          "blame"           "a"           Nothing "blame"      "who last changed each field, and why";
        Follow         "follow"          "f"           Nothing "follow"     "follow a key on the ring";
        Export         "export"          "x"           Nothing "export"     "export the rows in view to a file";
    }
    "Snapshots" {
        Verify         "verify"          "v"           Nothing "verify"     "check that all replicas agree";
        Backup         "backup"          "B"           Nothing "back up"    "back up every cache, with its history";
        Save           "save"            "S"           Nothing "save"       "save one moment to a file";
        Load           "load"            "I"           Present "load"       "load a saved moment";
    }
    "Query" {
        Where          "where"           "f"           Nothing "where"      "add a test, such as price > 10";
        Match          "match"           "="           Nothing "match"      "keep the rows that match this cell";
        Group          "group"           "b"           Nothing "group by"   "group by this column, or ungroup";
        Sum            "sum"             "+"           Nothing "sum"        "total this column, or stop";
    }
    "Ring" {
        Type           "type"            "enter e"     Nothing "type"       "type two small versions";
        Coarser        "coarser"         "+ ="         Nothing "step size"  "larger steps for the arrows";
        Finer          "finer"           "-"           Nothing ""           "smaller steps for the arrows";
        Swap           "swap"            "x"           Nothing "swap"       "swap A and B";
        Opposite       "opposite"        "o"           Nothing "opposite"   "put A on the ambiguous point";
    }
    "Cluster" {
        Drain          "drain"           "a"           Present "drain"      "move everything off the node";
        Rebalance      "rebalance"       "b"           Present "rebalance"  "spread copies and leaders evenly";
        Switch         "switch"          "K"           Writing "stop/start" "in the demo: stop or start a node";
        Purge          "purge"           "P"           Present "purge"      "retire old business time";
    }
    "Log" {
        OnlyAuthor     "only_author"     "a"           Nothing "only this author" "list one author's rows, or all";
        Publish        "publish"         "p P"         Present "publish"    "check a staged load, and write it";
        Longer         "longer"          "+ ="         Nothing "span"       "sum up plain writes over a longer time";
        Shorter        "shorter"         "-"           Nothing ""           "sum up plain writes over a shorter time";
    }
    "Usage" {
        ShowKeys       "show_keys"       "v"           Nothing "keys"       "view the keys of this row";
        Authors        "authors"         "a"           Nothing "authors"    "who has written the keys of this row";
    }
    "Dialogs" {
        Submit         "submit"          "enter ctrl-s" Nothing "ok"        "go ahead; alt-enter breaks a line";
        NextField      "next_field"      "tab down"    Nothing "next field" "complete, or go to the next field";
        PreviousField  "previous_field"  "backtab up"  Nothing ""           "the previous field";
        ToggleRaw            "raw"             "ctrl-t"      Nothing "as text"    "edit a row as text, or as fields";
        OpenEditor        "outside"         "ctrl-o"      Nothing "$EDITOR"    "take the draft to $EDITOR";
        Yes            "yes"             "y"           Nothing "yes"        "confirm";
        No             "no"              "n"           Nothing "no"         "decline";
        Overwrite      "overwrite"       "o"           Writing "overwrite"  "in a conflict: write the draft anyway";
    }
};
