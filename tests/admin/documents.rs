//! XCAP and the KMS against the schemas, and changes that wait for their time.

use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::end_to_end::radio;
use crate::identity::{ALL_SCOPES, PROFILE, start};
use crate::shared::{shared, skip};
use crate::site::{Engine, Site, eventually};

const GROUP: &str = "GET /xcap/org.openmobilealliance.groups/global/byGroupID/sip:ops@example.org";
const KEYS: &str = "GET /xcap/org.3gpp.MCPTT-GKTP/global/byGroupID/sip:ops@example.org";

/// What the schemas import and the folder lacks. OMA's own cannot be shared, so its outline is written here.
const STAND_INS: [(&str, &str); 5] = [
    ("urn:oma:xml:xdm:extensions", "<complexType name='extensionType'/>"),
    ("http://www.w3.org/2000/09/xmldsig#", "<element name='Signature'/>"),
    ("http://www.w3.org/2001/04/xmlenc#", "<element name='EncryptedKey'/>"),
    ("urn:3gpp:ns:mcsecKMSKRR:1.0", "<complexType name='KmsRedirectResponseType'/>"),
    (
        "urn:oma:xml:poc:list-service",
        "<import namespace='urn:ietf:params:xml:ns:resource-lists'/>
         <element name='group'><complexType><sequence><element name='list-service'><complexType><sequence>
           <element name='display-name' type='string' minOccurs='0'/>
           <element name='list' minOccurs='0'><complexType><sequence>
             <element name='entry' type='rl:entryType' maxOccurs='unbounded'/></sequence></complexType></element>
           <any namespace='##other' processContents='lax' minOccurs='0' maxOccurs='unbounded'/>
         </sequence><attribute name='uri' type='anyURI' use='required'/></complexType></element></sequence></complexType></element>",
    ),
];

/// Writes `all.xsd`. An import that names a web address is passed over, since its namespace is known by then.
fn write_schemas(site: &Site) -> Option<()> {
    let (folder, keys) = (shared("data/xsd-management")?, shared("data/xsd")?);
    let schema = |namespace: &str, content: &str| {
        format!(
            "<schema xmlns='http://www.w3.org/2001/XMLSchema' xmlns:rl='urn:ietf:params:xml:ns:resource-lists' targetNamespace='{namespace}' elementFormDefault='qualified'>{content}</schema>"
        )
    };
    let named = "ietf/xml ietf/common-policy ietf/resourcelists ietf/xcap-caps ietf/xcapdiff".split(' ');
    let mut files = Vec::from_iter(named.map(|name| folder.join(format!("{name}.xsd"))));
    for (number, (namespace, content)) in STAND_INS.iter().enumerate() {
        site.write(&format!("{number}.xsd"), schema(namespace, content));
        files.push(site.path(&format!("{number}.xsd")));
    }
    let named = "ue-init-config kms-interface mcptt-group-info mcptt-service-config mcptt-ue-config mcptt-user-profile"
        .split(' ');
    files.extend(named.map(|name| folder.join(format!("{name}.xsd"))));
    files.extend(
        keys.read_dir()
            .unwrap()
            .map(|it| it.unwrap().path())
            .filter(|it| it.to_string_lossy().to_lowercase().contains("gktp")),
    );
    let import = |file: &std::path::PathBuf| {
        let text = std::fs::read_to_string(file).unwrap();
        let namespace = text.split("targetNamespace=").nth(1).unwrap().split(['"', '\'']).nth(1).unwrap();
        format!("<import namespace='{namespace}' schemaLocation='{}'/>", file.display())
    };
    site.write("all.xsd", schema("urn:all", &String::from_iter(files.iter().map(import))));
    Command::new("xmllint").arg("--version").output().ok().map(drop).or_else(|| skip("xmllint is missing"))
}

fn validates(site: &Site, document: &str) -> Result<(), String> {
    site.write("document.xml", document);
    let output = Command::new("xmllint")
        .args(["--nonet", "--noout", "--schema"])
        .args(["all.xsd", "document.xml"].map(|name| site.path(name)))
        .output()
        .unwrap();
    if output.status.success() {
        Ok(())
    } else {
        Err(format!("{}\n{document}", String::from_utf8_lossy(&output.stderr)))
    }
}

#[test]
fn every_document_validates_against_its_schema() {
    let site = start(Engine::Sqlite, "");
    let Some(()) = write_schemas(&site) else { return };
    site.api.must("PATCH roles/crew", json!({ "allow": ["see-groups", "off-network"] }));
    site.api.must("PATCH users/alice", json!({ "alias": "<Ä & \"B\">", "may_call": ["bob"], "emergency_group": "ops", "listen_order": ["quiet"], "auto_affiliate": ["ops"] }));
    site.api.must("PATCH groups/ops", json!({ "end_to_end": true, "off_network": true, "alias": "]]>", "receive_only": ["bob"], "required_members": ["carol"], "max_duration": "1.5s" }));
    site.api.must("PUT users/loner", json!({ "password": "secret-loner" }));
    let [alice, loner] = ["alice", "loner"].map(|user| site.sign_on(user, ALL_SCOPES));
    eventually(|| alice.status_of(KEYS) == 200);
    let xcap = [
        "xcap-caps/global/index",
        "org.3gpp.mcptt.ue-init-config/users/u/u",
        "org.3gpp.mcptt.ue-config/users/u/u",
        "org.3gpp.mcptt.service-config/global/service-config.xml",
    ];
    let kms = ["init", "keyprov", "certcache"].map(|name| format!("POST /keymanagement/identity/v1/{name}"));
    let common = Vec::from_iter(xcap.map(|path| format!("GET /xcap/{path}")).into_iter().chain(kms));
    let own = [PROFILE, GROUP, KEYS]
        .map(|line| (&alice, line.to_owned()))
        .into_iter()
        .chain([(&loner, PROFILE.replace("alice", "loner"))]);
    for (api, line) in own.chain(common.iter().flat_map(|line| [(&alice, line.clone()), (&loner, line.clone())])) {
        let reply = api.send(&line, "", "");
        assert_eq!(
            (reply.status, validates(&site, &reply.text()).map_err(|error| panic!("{error}"))),
            (200, Ok(())),
            "{line}"
        );
    }
    let change =
        |key| sip::body::DocumentChange { path: "a".into(), etag: Some("1".into()), previous: Some("0".into()), key };
    let changes = vec![change(None), change(Some(sip::body::GroupKey { id: 1, mikey: vec![2] }))];
    validates(&site, str::from_utf8(&sip::body::XcapDiff { root: site.url(), changes }.to_part().body).unwrap())
        .unwrap();
    // The validator does look inside.
    assert!(
        [GROUP, PROFILE].iter().all(|line| validates(
            &site,
            &alice.send(line, "", "").text().replace(">false<", ">no<")
        )
        .is_err())
    );
}

#[test]
fn a_user_reads_only_its_own_documents_also_by_the_paths_of_mcop() {
    let site = start(Engine::Sqlite, "");
    let [alice, joerg] = ["alice", "joerg"].map(|user| site.sign_on(user, ALL_SCOPES));
    for line in [
        &GROUP.replace("byGroupID", "byGroup"),
        &PROFILE.replace("-0.xml", ""),
        &PROFILE.replace(':', "%3A").replace('@', "%40"),
    ] {
        assert_eq!([alice.status_of(line), joerg.status_of(line)], [200, 404], "{line}");
    }
    let group = alice.send(GROUP, "", "");
    assert!(!group.text().contains("bob") && group.text().contains("protect-media>false"));
    let status = |header| alice.send(GROUP, &format!("{header}: {}\r\n", group.header("etag")), "").status;
    assert_eq!(
        [status("If-None-Match"), alice.status_of(&GROUP.replace("GET", "PUT")), alice.status_of(KEYS)],
        [304, 405, 404]
    );
    site.api.must("PATCH groups/ops", json!({ "alias": "New" }));
    assert_eq!([status("If-None-Match"), status("If-Match")], [200, 412]);
    assert_eq!(joerg.status_of("POST /keymanagement/identity/v1/keyprov/sip%3Aalice%40example.org"), 403);
}

#[test]
fn a_profile_changes_now_or_at_its_time_and_the_radio_is_told() {
    let mut site = start(Engine::Sqlite, "");
    let schedule = |site: &Site, seconds: i64, patch| {
        let at = jiff::Timestamp::from_second(jiff::Timestamp::now().as_second() + seconds).unwrap();
        site.api.call("POST schedule", json!({ "at": at, "entry": "users/alice", "patch": patch }))
    };
    assert_eq!(
        [schedule(&site, 60, json!({ "role": "none" })).status, schedule(&site, -5, json!({})).status],
        [422, 422]
    );
    let far = schedule(&site, 3600, json!({ "alias": "Later" })).json();
    site.restart(Signal::KILL);
    let mut alice = radio(&site, "alice", "");
    alice.next_event("documents");
    site.api.must("PATCH users/alice", json!({ "max_calls": 3 }));
    assert!(alice.next_event("documents")["changes"].to_string().contains("user-profile"));
    schedule(&site, 3, json!({ "alias": "Night shift" }));
    alice.next_event("documents");
    assert_eq!(site.api.get("users/alice")["alias"], "Night shift");
    site.api.must(&format!("DELETE schedule/{}", far["id"].as_str().unwrap()), json!(null));
    eventually(|| site.api.items("schedule").is_empty());
}
