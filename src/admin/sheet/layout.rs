//! Finds a sheet's separator, its heading and what it holds.

use csv::StringRecord;

use super::{MAX_FAULTS, Sheet};
use crate::config::entries::{Fault, Kind};
use crate::config::{nearest, quoted};

pub(super) const ID: &str = "id";
/// A user's memberships, which the fleet keeps in the groups.
pub(super) const GROUPS: &str = "groups";

const KINDS: [Kind; 2] = [Kind::User, Kind::Group];
const SEPARATORS: [u8; 3] = *b",;\t";
/// The heading must be among these first rows.
const FIRST_ROWS: usize = 10;
/// What a spreadsheet can hold. A cell with a group's members has separators too.
const MAX_ROWS: usize = 1 << 20;
const MAX_SEPARATORS: usize = 1 << 20;
const END: &str = "\0";

pub(super) struct Layout {
    pub kind: Kind,
    /// `None` for a column without a heading.
    pub columns: Vec<Option<&'static str>>,
}

/// With its number, as a spreadsheet shows it.
type Row = (usize, StringRecord);

impl Layout {
    /// Also gives the rows below the heading that are not empty.
    pub(super) fn read(sheet: &Sheet) -> Result<(Self, Vec<Row>), Vec<Fault>> {
        let text = sheet.text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
        let separators = |line: &str| line.bytes().filter(|byte| SEPARATORS.contains(byte)).count();
        if text.lines().count() > MAX_ROWS || text.lines().any(|line| separators(line) > MAX_SEPARATORS) {
            let cause = format!("it has over {MAX_ROWS} lines, or a line with over {MAX_SEPARATORS} cells");
            return Err(vec![Fault::at(sheet.name.clone(), cause, "check that it is the right file, or split it")]);
        }
        let heading = |separator| {
            let mut first = rows(&text, separator).take(FIRST_ROWS).enumerate();
            let found = first.find(|(_, (_, cells))| cells.iter().any(|cell| is_id(&spelling(cell))));
            found.map(|(at, row)| (at, row, separator))
        };
        let headings = SEPARATORS.into_iter().filter_map(heading);
        let Some((at, (number, cells), separator)) = headings.min_by_key(|(at, (_, cells), _)| (*at, !cells.len()))
        else {
            let help = "start with a row such as id,alias,password, with commas, semicolons or tabs between the cells";
            return Err(vec![Fault::at(sheet.name.clone(), "no heading has an `id` column", help)]);
        };
        let (place, names) = (format!("{} row {number}", sheet.name), Vec::from_iter(cells.iter().map(spelling)));
        let kind = sheet.kind.map_or_else(|| kind_of(&names), Ok);
        let kind = kind.map_err(|(cause, help)| vec![Fault::at(place.clone(), cause, help)])?;
        let (mut columns, mut faults) = (Vec::new(), Vec::new());
        for (name, cell) in names.iter().zip(&cells) {
            if faults.len() >= MAX_FAULTS {
                break;
            }
            let column = column(kind, name);
            if column.is_none() && !name.is_empty() {
                let help = match nearest(name, known(kind)) {
                    Some(meant) => format!("did you mean `{meant}`?"),
                    None => format!("remove it, or name it after a key of a {} in the fleet file", kind.name()),
                };
                faults.push(Fault::at(place.clone(), format!("unknown column {}", quoted(cell)), help));
            } else if column.is_some() && columns.contains(&column) {
                faults.push(Fault::at(
                    place.clone(),
                    format!("the column {} is there twice", quoted(cell)),
                    "remove one",
                ));
            }
            columns.push(column);
        }
        // A last row of our own is swallowed if a quote is left open.
        let mut below = Vec::from_iter(rows(&format!("{text}\n{END}"), separator).skip(at + 1));
        if let Some((number, _)) = below.pop().filter(|(_, cells)| cells.get(0) != Some(END)) {
            let place = format!("{} row {number}", sheet.name);
            faults.push(Fault::at(place, "a quote is never closed", "close it, and check that the file is whole"));
        }
        if faults.is_empty() { Ok((Self { kind, columns }, below)) } else { Err(faults) }
    }
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let reader =
        csv::ReaderBuilder::new().delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes());
    // The reader passes over empty lines, which a spreadsheet counts.
    let numbered = reader.into_records().map_while(Result::ok).scan(0, move |number, cells| {
        let start = cells.position().map_or(0, |position| position.byte() as usize);
        *number += 1 + text.as_bytes()[start..].iter().take_while(|&&byte| byte == b'\n').count();
        Some((*number, cells))
    });
    numbered.filter(|(_, cells)| cells.iter().any(|cell| !cell.trim().is_empty()))
}

/// "Floor Priority" is `floor_priority`.
fn spelling(heading: &str) -> String {
    Vec::from_iter(heading.to_lowercase().replace(['-', '_'], " ").split_whitespace())
        .join("_")
        .replace("organisation", "organization")
}

fn is_id(name: &str) -> bool {
    [ID, "user_id", "group_id"].contains(&name)
}

fn known(kind: Kind) -> impl Iterator<Item = &'static str> {
    kind.keys().iter().map(|&(name, _)| name).chain([ID]).chain((kind == Kind::User).then_some(GROUPS))
}

fn column(kind: Kind, name: &str) -> Option<&'static str> {
    let name = if name.strip_suffix("_id") == Some(kind.name()) { ID } else { name };
    known(kind).find(|&known| known == name)
}

fn kind_of(names: &[String]) -> Result<Kind, (&'static str, &'static str)> {
    let only = |kind, other| names.iter().any(|name| column(kind, name).is_some() && column(other, name).is_none());
    let [user, group] = KINDS;
    match (only(user, group), only(group, user)) {
        (true, false) => Ok(user),
        (false, true) => Ok(group),
        (true, true) => {
            Err(("some columns are those of users, and some those of groups", "put each kind in a file of its own"))
        }
        (false, false) => {
            Err(("these columns could be those of users or of groups", "say which: --as users, or --as groups"))
        }
    }
}
