//! What people call the functions, for the admin page.

use std::collections::HashMap;

use epg_cache_arena::Function;
use serde::Deserialize;

use super::file;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named {
    #[serde(deserialize_with = "file::required")]
    page: u32,
    #[serde(alias = "function", deserialize_with = "file::required")]
    func: u32,
    #[serde(deserialize_with = "file::required")]
    name: String,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<Named>")]
pub struct Names(HashMap<Function, String>);

impl TryFrom<Vec<Named>> for Names {
    type Error = String;

    fn try_from(listed: Vec<Named>) -> Result<Self, String> {
        let mut names = HashMap::new();
        for Named { page, func, name } in listed {
            if names.insert(Function { page_id: page, func_id: func }, name).is_some() {
                return Err(format!("page {page}, func {func} has two names"));
            }
        }
        Ok(Self(names))
    }
}

impl Names {
    pub fn get(&self, function: Function) -> Option<&str> {
        self.0.get(&function).map(String::as_str)
    }
}
