use std::time::{Duration, Instant};

use media::Codec;
use service::fleet::{GroupMode, MAX_MEMBERS, OnOverride, Right};

use crate::config::parse_fleet;

const FLEET: &str = r#"[[role]]
id = "crew"
allow = ["override"]
[[user]]
id = "engine"
role = "crew"
password = "s3cret"
auto_affiliate = ["ops"]
[[user]]
id = "ladder"
password = "other"
[[group]]
id = "ops"
members = ["engine", "ladder"]
receive_only = ["ladder"]
roles = { ladder = "crew" }
hang_time = "10s"
"#;

fn problems(text: &str) -> String {
    parse_fleet(text).expect_err(text).to_string()
}

/// Each change to `FLEET` must cause exactly one problem, whose text holds the third string.
fn assert_one_problem_each(cases: &[(&str, &str, &str)]) {
    for (old, new, expected) in cases {
        let report = problems(&FLEET.replacen(old, new, 1));
        assert!(report.contains(expected), "{new}\n{report}");
        assert!(report.ends_with("\n1 problem found"), "{new}\n{report}");
        assert!(!report.contains("s3cret"), "{report}");
    }
}

#[test]
fn every_key_reaches_the_model() {
    let fleet = parse_fleet(
        r#"
        organization = [{ id = "rail", name = "Nordbahn" }]
        role = [{ id = "crew", floor_priority = 7, allow = ["broadcast"] }]
        [[group]]
        id = "7001"
        alias = "操車場"
        organization = "rail"
        mode = "chat"
        number = "7001"
        members = ["a.b"]
        receive_only = ["a.b"]
        roles = { "a.b" = "crew" }
        disabled = true
        hang_time = "never"
        talk_limit = "1m"
        talk_warning = "1.5s"
        queue_depth = 0
        queue_timeout = "9s"
        on_override = "dual"
        setup_tone = false
        codecs = ["Opus", "AMR-WB"]
        [[user]]
        id = "a.b"
        alias = "Köln"
        organization = "rail"
        role = "crew"
        password = "secret"
        floor_priority = 255
        auto_affiliate = ["7001"]
        max_affiliations = 1
        max_radios = 2
        hide_identity = true
        "#,
    )
    .unwrap();
    assert_eq!(fleet.organizations["rail"].name, "Nordbahn");
    assert_eq!(fleet.roles["crew"].floor_priority, 7);
    assert_eq!(fleet.roles["crew"].allow, [Right::Broadcast].into());

    let user = &fleet.users["a.b"];
    assert_eq!(user.alias.as_deref(), Some("Köln"));
    assert_eq!(user.organization, Some("rail".into()));
    assert_eq!(user.role, Some("crew".into()));
    assert_eq!(user.password, service::fleet::Password::Clear("secret".into()));
    assert_eq!(user.floor_priority, Some(255));
    assert_eq!(user.auto_affiliate, ["7001".into()]);
    assert_eq!((user.max_affiliations, user.max_radios), (1, 2));
    assert!(user.hide_identity);

    let group = &fleet.groups["7001"];
    assert_eq!(group.alias.as_deref(), Some("操車場"));
    assert_eq!(group.organization, Some("rail".into()));
    assert_eq!(group.mode, GroupMode::Chat);
    assert_eq!(group.number.as_deref(), Some("7001"));
    assert!(group.members["a.b"].receive_only);
    assert_eq!(group.members["a.b"].role, Some(Box::new("crew".into())));
    assert!(group.disabled && !group.setup_tone);
    assert_eq!(group.hang_time, None);
    assert_eq!(group.talk_limit, Duration::from_secs(60));
    assert_eq!(group.talk_warning, Duration::from_millis(1500));
    assert_eq!(group.queue_depth, 0);
    assert_eq!(group.queue_timeout, Duration::from_secs(9));
    assert_eq!(group.on_override, OnOverride::Dual);
    assert_eq!(group.codecs, [Codec::Opus, Codec::AmrWb]);
}

#[test]
fn a_misspelling_suggests_the_name_and_causes_nothing_else() {
    assert_one_problem_each(&[
        ("password", "pasword", "did you mean `password`?"),
        ("members", "membres", "did you mean `members`?"),
        ("id = \"engine\"", "ID = \"engine\"", "did you mean `id`?"),
        ("[[user]]", "[[users]]", "did you mean `user`?"),
        ("\"override\"", "\"overide\"", "did you mean \"override\"?"),
        ("role = \"crew\"", "role = \"crwe\"", "did you mean \"crew\"?"),
        ("[\"engine\",", "[\"engin\",", "did you mean \"engine\"?"),
        ("{ ladder", "{ lader", "did you mean \"ladder\"?"),
        ("\"10s\"", "\"nevr\"", "did you mean \"never\"?"),
    ]);
}

#[test]
fn wrong_values_are_explained() {
    let last = "hang_time = \"10s\"";
    let long_alias = format!("alias = \"{}\"", "ö".repeat(128));
    assert_one_problem_each(&[
        ("\"10s\"", "10", "a number and a unit"),
        ("\"10s\"", "\"25h\"", "from \"100ms\" to \"24h\""),
        ("\"s3cret\"", "\"\"", "the password is empty"),
        ("\"s3cret\"", "[\"s3cret\"]", "found a list"),
        ("password = \"s3cret\"", "", ":4:1: `password` is missing"),
        ("id = \"engine\"", "", "`id` is missing"),
        ("\"engine\"", "\"engine 1\"", "not a valid ID"),
        ("[[role]]", "[role]", "double brackets"),
        (last, "queue_depth = 251", "from 0 to 250"),
        (last, "disabled = \"no\"", "without quotes"),
        (last, "codecs = []", "is empty"),
        (last, "codecs = [\"opus\", \"opus\"]", "twice"),
        (last, "number = \"70 01\"", "digits"),
        (last, "alias = \"a\\r\\nb\"", "U+000D"),
        (last, "alias = \"\\uFFFF\"", "U+FFFF"),
        (last, &long_alias, "256 bytes"),
    ]);
}

#[test]
fn entries_must_agree() {
    let last = "hang_time = \"10s\"";
    let two_groups = "auto_affiliate = [\"ops\", \"b\"]\nmax_affiliations = 1\n\
                      [[group]]\nid = \"b\"\nmembers = [\"engine\"]";
    assert_one_problem_each(&[
        (last, "[[group]]\nid = \"ops\"", "already defined on line 13"),
        (last, "[[group]]\nid = \"engine\"", "the user on line 5"),
        (last, "[[group]]\nid = \"mcptt\"", "the service itself"),
        (last, "number = \"1\"\n[[group]]\nid = \"1\"", "the ID on line 19"),
        (last, "number = \"1\"\n[[group]]\nid = \"b\"\nnumber = \"1\"", "line 17"),
        (last, "[[group]]\nid = \"b\"\nreceive_only = [\"engine\"]", "not a member"),
        (last, "[[group]]\nid = \"b\"\nroles.engine = \"crew\"", "not a member"),
        ("[\"engine\", ", "[", ":8:19: this user is not a member"),
        ("[\"engine\", ", "[\"engine\", \"engine\", ", "twice"),
        ("auto_affiliate = [\"ops\"]", two_groups, "`max_affiliations` (1)"),
    ]);
}

#[test]
fn mistakes_in_priorities_hierarchies_radios_and_aliases_are_explained() {
    let (user, group) = ("role = \"crew\"", "hang_time = \"10s\"");
    let two_radios = "[[radio]]\nid = 'a'\ninstance = 'urn:X'\n[[radio]]\nid = 'b'\ninstance = '<urn:x>'";
    assert_one_problem_each(&[
        (user, "hours = '6-18'", "such as \"06:00-18:00\""),
        (user, "hours = '06:00-25:00'", "24-hour clock"),
        (user, "hours = '06:00-06:00'", "two different times"),
        (user, "call_priority = 256", "from 0 to 255"),
        (user, "listen_order = ['@', 'opps']", "did you mean \"ops\"?"),
        (user, "radios = ['cab']", "there is no radio \"cab\""),
        (user, "alert_styles = []", "is empty"),
        (user, "floor_fields = 'v13'", "\"v13.0\""),
        (group, "subgroups = []", "is for broadcast groups"),
        (group, "broadcast = 'groups'\nsubgroups = ['ops']", "go in a circle"),
        (group, "broadcast = 'users'\nends_calls = 'any'", "\"all\""),
        (group, "mode = 'chat'\nrequired_count = 1", "needs a group that invites its members"),
        (group, "[[group]]\nid = 'b'\nrequired_members = ['engine']", "not a member"),
        (group, "jurisdiction = ['']", "1 to 64 bytes"),
        (group, two_radios, "has this instance too"),
        (group, "[[radio]]\nid = 'a'", "`instance` is missing"),
        (group, "[[radio]]\nid = 'a'\ninstance = 'urn:x'\n[radio.temporary]", "`password` is missing"),
        (group, "[[radio]]\nid = 'engine'\ninstance = 'urn:x'\ntemporary.password = 'p'", "the user on line 5"),
        (group, "[[functional_alias]]\nid = 'ops'\nusers = []", "a SIP address of its own"),
        (group, "[[organization]]\nid = 'o'\nmax_legs = 1", "from 2 to"),
        (group, "[priority]\noff_dutty = 1", "did you mean `off_duty`?"),
    ]);
}

#[test]
fn a_syntax_error_is_one_problem_and_shows_no_password() {
    assert_one_problem_each(&[
        ("\"s3cret\"", "s3cret", ":7:12:"),
        ("\"s3cret\"", "\"s3cret", ":7:"),
        ("\"s3cret\"", "\"a\"s3cret\"", ":7:"),
        ("\"s3cret\"", "“s3cret”", "straight quotes"),
        ("\"s3cret\"", "\"\\s3cret\"", "single quotes"),
        ("\"s3cret\"", "\"\"\"s3cret", "invalid TOML"),
        ("\"s3cret\"", "", ":7:"),
        ("= \"s3cret\"", "s3cret", ":7:"),
        ("\"engine\"", "engine", ":5:"),
        ("[[user]]", "[[user]", ":4:"),
        ("[[user]]\nid = \"ladder\"", "id = \"ladder\"", "starts a new entry"),
        ("\"engine\", ", "\"engine\" ", "commas"),
        ("\"engine\", ", "\"engine, ", ":14:"),
        ("[\"ops\"]", "[\"ops\"", "close every"),
    ]);
}

#[test]
fn a_syntax_error_within_a_line_hides_no_other_problem() {
    let text = FLEET.replace("\"10s\"", "10s").replace("allow", "alow");
    let report = problems(&text);
    assert!(report.starts_with("fleet.toml:3:1: unknown key"), "{report}");
    assert!(report.contains("fleet.toml:17:13: invalid TOML"), "{report}");
    assert!(report.ends_with("2 problems found"), "{report}");
}

#[test]
fn no_single_lost_character_panics_or_shows_a_password() {
    for (offset, _) in FLEET.char_indices() {
        let mut text = FLEET.to_owned();
        text.remove(offset);
        if let Err(problems) = parse_fleet(&text) {
            assert!(!problems.to_string().contains("s3cret"), "{problems}");
        }
    }
}

#[test]
fn a_huge_fleet_with_many_mistakes_is_checked_quickly() {
    let group = |id: &str, prefix: &str, size: usize| {
        let members: Vec<_> = (0..size).map(|n| format!("{prefix}-{n}")).collect();
        format!("[[group]]\nid = \"{id}\"\nmembers = {members:?}\n")
    };
    let mut text: String = (0..100_000).map(|n| format!("[[user]]\nid = \"unit-{n}\"\npassword = \"x\"\n")).collect();
    text += &group("full", "unit", MAX_MEMBERS);
    text += &group("overfull", "unit", MAX_MEMBERS + 1);
    text += &group("misspelled", "unti", MAX_MEMBERS);

    let start = Instant::now();
    let report = parse_fleet(&text).err().unwrap().to_string();
    assert!(start.elapsed() < Duration::from_secs(60));
    assert!(report.starts_with("fleet.toml:300006:11: the group has 10001 members"));
    assert!(report.contains("\"unti-0\"\n  help: did you mean \"unit-0\"?"));
    assert!(report.ends_with("10001 problems found"));
}
