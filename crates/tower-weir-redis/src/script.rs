//! The one script that decides, put together from the files in `lua/`.

use std::sync::LazyLock;

use foldhash::HashMap;

use crate::connection::Script;

pub(crate) static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(&TEXT));

static TEXT: LazyLock<String> = LazyLock::new(|| {
    let parts = [
        // With this line Redis refuses the whole script when it is full or read-only.
        "#!lua\n",
        include_str!("lua/start.lua"),
        &on_demand("seldom", include_str!("lua/seldom.lua")),
        include_str!("lua/revise.lua"),
        &on_demand("trouble", include_str!("lua/trouble.lua")),
        include_str!("lua/settle.lua"),
        "local settle_with_places = meets_places > 0 and (function()\n",
        include_str!("lua/places.lua"),
        "end)()\n",
        include_str!("lua/batch.lua"),
    ];
    with_values(&parts.concat(), &constants())
});

/// A function `name` that gives what `part` returns. Lua makes every function anew at each call of
/// the script, so those of the part are made only once they are asked for.
fn on_demand(name: &str, part: &str) -> String {
    format!(
        "local function {name}()
           local made = (function()\n{part}end)()
           {name} = function() return made end
           return made
         end\n"
    )
}

fn constants() -> HashMap<&'static str, String> {
    let lines = include_str!("lua/constants.lua").lines();
    let mut constants = HashMap::default();
    for (name, value) in lines.filter_map(|line| line.strip_prefix("local ")?.split_once(" = ")) {
        constants.insert(name, format!("({})", with_values(value, &constants)));
    }
    constants
}

fn with_values(text: &str, constants: &HashMap<&str, String>) -> String {
    let ends_a_word = |letter: char| !letter.is_ascii_alphanumeric() && letter != '_';
    let pieces = text.split_inclusive(ends_a_word).flat_map(|piece| {
        let (word, end) = piece.split_at(piece.trim_end_matches(ends_a_word).len());
        [constants.get(word).map_or(word, String::as_str), end]
    });
    pieces.collect()
}
