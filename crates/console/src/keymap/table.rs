//! The one table of keys. Dispatch, the hints, the help and the settings are all read from it.

/// What a key asks for. One key may stand for several commands that are never offered together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    Overview,
    Keys,
    Snapshots,
    Query,
    Ring,
    Cluster,
    NextScreen,
    PreviousScreen,
    Line,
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
    Tick,
    TickAll,

    New,
    Edit,
    EditOutside,
    Delete,
    BringBack,
    Base,
    Follow,
    Import,
    Export,

    Snapshot,
    Verify,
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
    Raw,
    Outside,
    Yes,
    No,
    Overwrite,
}

/// What a command needs before it is offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Needs {
    Nothing,
    /// It changes the cluster, so `--read-only` hides it.
    Writing,
    /// It changes what is on the screen, which must therefore be the present.
    Present,
}

/// A row of the table.
pub(crate) struct Binding {
    pub command: Command,
    /// Its name under `[console.keys]`.
    pub name: &'static str,
    /// Its keys unless the settings say otherwise, with spaces between them.
    pub keys: &'static str,
    /// A word or two for the bottom line.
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

/// The bindings, under the headings of the help.
pub(crate) const TABLE: &[(&str, &[Binding])] = table! {
    "Everywhere" {
        Overview       "overview"        "1"           Nothing "overview"   "Overview: is time moving?";
        Keys           "keys"            "2"           Nothing "keys"       "Keys: what is a key, and what was it?";
        Snapshots      "snapshots"       "3"           Nothing "snapshots"  "Snapshots: what did we keep?";
        Query          "query"           "4"           Nothing "query"      "Query: which rows, at which moment?";
        Ring           "ring"            "5"           Nothing "ring"       "Ring: which small version is newer?";
        Cluster        "cluster"         "6"           Nothing "cluster"    "Cluster: where is the data?";
        NextScreen     "next_screen"     "tab"         Nothing "next"       "the next screen";
        PreviousScreen "previous_screen" "backtab"     Nothing "previous"   "the previous screen";
        Line           "command"         ":"           Nothing "command"    "type a command; Tab completes it";
        Cache          "cache"           "c"           Nothing "cache"      "choose the cache to look at";
        Pause          "pause"           "p"           Nothing "pause"      "pause the display, or resume it";
        Help           "help"            "?"           Nothing "help"       "this list";
        Back           "back"            "esc"         Nothing "back"       "close, clear the filter, leave the past";
        Quit           "quit"            "q"           Nothing "quit"       "quit; so does ctrl-c, at once";
    }
    "Lists" {
        Up             "up"              "up k"        Nothing "up"         "up";
        Down           "down"            "down j"      Nothing "down"       "down";
        Left           "left"            "left h"      Nothing "left"       "the pane or column to the left";
        Right          "right"           "right l"     Nothing "right"      "the pane or column to the right";
        PageUp         "page_up"         "pgup ctrl-b" Nothing "page up"    "a page up";
        PageDown       "page_down"       "pgdn ctrl-f" Nothing "page down"  "a page down";
        First          "first"           "home g"      Nothing "first"      "the first row";
        Last           "last"            "end G"       Nothing "last"       "the last row";
        Open           "open"            "enter"       Nothing "open"       "open the row";
        Filter         "filter"          "/"           Nothing "filter"     "filter as you type";
        Sort           "sort"            "o"           Nothing "sort"       "sort by another column";
        Reverse        "reverse"         "O"           Nothing "reverse"    "reverse the order";
        Copy           "copy"            "y"           Nothing "copy"       "copy to the clipboard, over SSH too";
    }
    "Time" {
        Earlier        "earlier"         "["           Nothing "step in time" "the previous epoch with a change";
        Later          "later"           "]"           Nothing "later"      "the next epoch with a change";
        EarlierSpike   "earlier_spike"   "{"           Nothing "spikes"     "the previous spike on the strip";
        LaterSpike     "later_spike"     "}"           Nothing "next spike" "the next spike on the strip";
        GoTo           "go_to"           "t"           Nothing "go to time" "go to an epoch, a snapshot or a time";
        Live           "live"            "L"           Nothing "live"       "return to the present";
        Changes        "changes"         "w"           Nothing "what changed" "what changed in the epoch in view";
        Mark           "mark"            "m"           Nothing "mark"       "mark this moment as A or B, or unmark it";
        Diff           "diff"            "D"           Nothing "diff"       "diff the marks, or one against the view";
        Revert         "revert"          "r"           Writing "revert"     "in a diff: undo it, after a preview";
        Restore        "restore"         "R"           Writing "restore"    "make the present equal to a moment";
        Tick           "tick"            "space"       Nothing "untick"     "in a preview: leave a key out, or in";
        TickAll        "tick_all"        "a"           Nothing "all"        "in a preview: all keys, or none";
    }
    "Data" {
        New            "new"             "n"           Present "new"        "a new key, or a new cache";
        Edit           "edit"            "e"           Present "edit"       "edit the key, or the cache's settings";
        EditOutside    "edit_outside"    "E"           Present "$EDITOR"    "edit the value in $EDITOR";
        Delete         "delete"          "d"           Present "delete"     "delete, drop or remove, after asking";
        BringBack      "bring_back"      "b"           Present "bring back" "write an old version again";
        Base           "base"            "space"       Nothing "compare with" "compare other versions with this one";
        Follow         "follow"          "f"           Nothing "follow"     "follow a key on the ring";
        Import         "import"          "i"           Present "import"     "import a file or a URL";
        Export         "export"          "x"           Nothing "export"     "export the rows in view to a file";
    }
    "Snapshots" {
        Snapshot       "snapshot"        "s"           Writing "snapshot"   "keep the moment in view under a name";
        Verify         "verify"          "v"           Nothing "verify"     "check that all replicas agree";
        Save           "save"            "S"           Nothing "save"       "save a backup to a file";
        Load           "load"            "I"           Present "load"       "load a backup";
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
        Finer          "finer"           "-"           Nothing "finer"      "smaller steps for the arrows";
        Swap           "swap"            "x"           Nothing "swap"       "swap A and B";
        Opposite       "opposite"        "o"           Nothing "opposite"   "put A on the ambiguous point";
    }
    "Cluster" {
        Drain          "drain"           "a"           Present "drain"      "move everything off the node";
        Rebalance      "rebalance"       "b"           Present "rebalance"  "spread copies and leaders evenly";
        Switch         "switch"          "K"           Writing "stop/start" "in the demo: stop or start a node";
        Purge          "purge"           "P"           Present "purge"      "retire old business time";
    }
    "Dialogs" {
        Submit         "submit"          "enter ctrl-s" Nothing "ok"        "go ahead; alt-enter breaks a line";
        NextField      "next_field"      "tab down"    Nothing "next field" "complete, or go to the next field";
        PreviousField  "previous_field"  "backtab up"  Nothing "previous"   "the previous field";
        Raw            "raw"             "ctrl-t"      Nothing "as text"    "edit a row as text, or as fields";
        Outside        "outside"         "ctrl-o"      Nothing "$EDITOR"    "take the draft to $EDITOR";
        Yes            "yes"             "y"           Nothing "yes"        "confirm";
        No             "no"              "n"           Nothing "no"         "decline";
        Overwrite      "overwrite"       "o"           Writing "overwrite"  "in a conflict: write the draft anyway";
    }
};
