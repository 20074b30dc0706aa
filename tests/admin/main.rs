//! Storage, the API, records and operations, through the real program. Most run on SQLite and on PostgreSQL.

#[path = "../common/process.rs"]
mod process;
#[path = "../common/shared.rs"]
mod shared;
#[path = "../common/sound.rs"]
mod sound;

/// Makes two tests of each function that takes an `Engine`.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn sqlite() {
                super::$test(crate::site::Engine::Sqlite);
            }

            #[test]
            fn postgres() {
                crate::postgres::Postgres::start().into_iter().for_each(|it| super::$test(crate::site::Engine::Postgres(it)));
            }
        }
    )*};
}

mod api;
mod bridges;
mod crashes;
mod dispatch;
mod documents;
mod end_to_end;
mod handset;
mod identity;
mod interception;
mod isolation;
mod operations;
mod postgres;
mod providers;
mod records;
mod restarts;
mod sheets;
mod site;
mod storage;

/// `scripts/lab` adds the long runs, and the limits of wall-clock time.
fn is_in_lab() -> bool {
    std::env::var_os("TALKBURST_LAB").is_some()
}
