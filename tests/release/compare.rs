//! Compares what a release printed with what today's code prints.

use serde_json::{Value, json};

/// Says where `today` lacks or changes something of `released`. It may add fields.
fn difference(released: &Value, today: &Value, loose: &[&str]) -> Option<String> {
    let same_type = |a, b| std::mem::discriminant::<Value>(a) == std::mem::discriminant(b);
    match (released, today) {
        (Value::Object(old), Value::Object(new)) => old.iter().find_map(|(key, old)| {
            let found = match new.get(key) {
                None => " is missing".to_owned(),
                Some(new) if loose.contains(&key.as_str()) && same_type(old, new) => return None,
                Some(new) => difference(old, new, loose)?,
            };
            Some(format!(".{key}{found}"))
        }),
        (Value::Array(old), Value::Array(new)) => {
            let mut pairs = old.iter().zip(new).enumerate();
            let changed = pairs.find_map(|(index, (old, new))| {
                Some(format!("[{index}]{}", difference(old, new, loose)?))
            });
            let (old, new) = (old.len(), new.len());
            changed.or_else(|| (old != new).then(|| format!(" had {old} items, and has {new}")))
        }
        _ => (released != today).then(|| format!(" was {released}, and is {today}")),
    }
}

#[track_caller]
pub fn assert_kept(what: &str, released: &Value, today: &Value, loose: &[&str]) {
    assert!(!released.is_null(), "nothing is stored for {what}");
    if let Some(difference) = difference(released, today, loose) {
        panic!("{what}{difference}");
    }
}

#[test]
fn the_comparison_allows_added_fields_and_nothing_else() {
    let released = json!({"a": [{"b": 1, "c": null}], "age": 5});
    let differs = |today| difference(&released, &today, &["age"]).is_some();
    assert!(!differs(
        json!({"a": [{"b": 1, "c": null, "d": 2}], "age": 6})
    ));
    assert!(differs(json!({"a": [{"b": 2, "c": null}], "age": 5})));
    assert!(differs(json!({"a": [{"b": 1}], "age": 5})));
    assert!(differs(json!({"a": [], "age": 5})));
    assert!(differs(json!({"a": [{"b": 1, "c": null}, {}], "age": 5})));
    assert!(differs(json!({"a": [{"b": 1, "c": null}], "age": null})));
}
