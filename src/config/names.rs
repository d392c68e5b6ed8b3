//! Reads the `[[function]]` tables of the config file, which give functions names for the admin
//! page.

use std::collections::HashMap;

use epg_cache_arena::Function;
use serde::Deserialize;

use super::file;

/// One `[[function]]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Named {
    #[serde(alias = "page_id", deserialize_with = "file::required")]
    page_id: u32,
    #[serde(alias = "func_id", deserialize_with = "file::required")]
    func_id: u32,
    #[serde(deserialize_with = "file::required")]
    name: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<Named>")]
pub struct FunctionNames(HashMap<Function, String>);

impl TryFrom<Vec<Named>> for FunctionNames {
    type Error = String;

    fn try_from(tables: Vec<Named>) -> Result<Self, String> {
        let mut names = HashMap::new();
        for Named { page_id, func_id, name } in tables {
            if names.insert(Function { page_id, func_id }, name).is_some() {
                return Err(format!("page {page_id}, func {func_id} has two names"));
            }
        }
        Ok(Self(names))
    }
}

impl FunctionNames {
    pub fn get(&self, function: Function) -> Option<&str> {
        self.0.get(&function).map(String::as_str)
    }
}
