use super::*;
use crate::testing::{observation, random_scopes};

fn random_request(random: &mut fastrand::Rng) -> (String, Value) {
    let records = records();
    let record = &records[random.usize(..records.len())];
    let (kind, id) = (record["resourceType"].as_str().unwrap(), record["id"].as_str().unwrap());
    let filters = [
        "",
        "?patient=a",
        "?patient=b",
        "?patient.name=x",
        "?_include=*",
        "?category=vital",
        "?_has:Observation:patient:code=x",
    ];
    let body = if kind == "Observation" {
        observation(id, ["a", "b"][random.usize(..2)], ["lab", "vital"][random.usize(..2)])
    } else {
        record.clone()
    };
    match random.usize(..9) {
        0 => (format!("GET {kind}/{id}"), Value::Null),
        1 => (format!("GET {kind}/{id}/_history"), Value::Null),
        2 | 3 => (format!("GET {kind}{}", filters[random.usize(..filters.len())]), Value::Null),
        4 => (format!("POST {kind}"), body),
        5 => (format!("PUT {kind}/{id}"), body),
        6 => (format!("PUT {kind}?_id={id}"), body),
        7 => (format!("DELETE {kind}/{id}"), Value::Null),
        _ => (format!("DELETE {kind}?_id={id}"), Value::Null),
    }
}

#[test]
fn adding_a_scope_never_takes_access_away() {
    let (config, mut random, mut allowed) = (config(json!({})), fastrand::Rng::with_seed(4), 0);
    for _ in 0..4000 {
        let ((line, body), few) = (random_request(&mut random), random_scopes(&mut random));
        let more = format!("{} {few}", random_scopes(&mut random));
        // A wider grant lets a write's condition match more, which may then be too much to change.
        let is_conditional = !line.starts_with("GET") && line.contains('?');
        if !is_conditional && ask(&config, &few, &line).body(&body).status() == 200 {
            allowed += 1;
            assert_eq!(ask(&config, &more, &line).body(&body).plan().err(), None, "{line} with `{few}`, then `{more}`");
        }
    }
    assert!(allowed > 400, "{allowed}");
}

#[test]
fn a_request_and_the_same_as_a_batch_entry_get_the_same_verdict() {
    let (config, mut random, mut allowed) = (config(json!({})), fastrand::Rng::with_seed(5), 0);
    for _ in 0..3000 {
        let ((line, body), scope) = (random_request(&mut random), random_scopes(&mut random));
        let batch = ask(&config, &scope, "POST ").body(&bundle("batch", &[entry(&line, &body)])).plan().unwrap();
        match (ask(&config, &scope, &line).body(&body).plan(), batch.answer) {
            (Err(denial), Answer::Local(_, answer)) => {
                assert!(answer.contains(&denial.outcome()), "{scope}: {line}: {answer}")
            }
            (Ok(alone), Answer::Screen(_)) => {
                allowed += 1;
                let sent = if let BodyPlan::Replace(bytes) = batch.body {
                    serde_json::from_slice(&bytes).unwrap()
                } else {
                    Value::Null
                };
                let request = &sent["entry"][0]["request"];
                assert_eq!(request["ifMatch"].as_str(), alone.if_match.as_deref(), "{scope}: {line}");
                assert!(
                    alone.query.is_none_or(|query| request["url"].as_str().unwrap().ends_with(&query)),
                    "{scope}: {line}"
                );
            }
            (alone, _) => panic!("{scope}: {line} differs in a batch from {:?}", alone.err()),
        }
    }
    assert!(allowed > 300, "{allowed}");
}

#[test]
fn a_routine_read_fares_as_it_would_the_long_way() {
    let rules = json!([{"deny": "user/Patient.r?_id=b user/Organization.r"}]);
    let tenants = json!({
        "fhir": {"base_path": "/{tenant}/fhir", "public_url": null},
        "issuer": {"claims": {"tenant": "org"}},
        "public_paths": ["/open"],
    });
    let configs = [json!({"rules": rules}), tenants].map(config);
    let names =
        "accept origin cookie upgrade x-cascade x_http_method x-rewrite-url authorization :method :path if-match";
    let names: Vec<_> = names.split(' ').collect();
    let (records, mut random, mut admitted) = (records(), fastrand::Rng::with_seed(9), [0; 2]);
    for round in 0..20_000 {
        let (config, record) = (&configs[round % 2], random.choice(&records).unwrap());
        let mut mostly = |usual: &str, others: &[&str]| {
            if random.usize(..8) > 0 { usual } else { random.choice(others).unwrap() }.to_owned()
        };
        let path = [
            mostly(
                ["/fhir", "/t/fhir"][round % 2],
                &["/fhirs", "/u/fhir", "/open/fhir", "/../fhir", "/t?/fhir", "/fhir/", ""],
            ),
            mostly(record["resourceType"].as_str().unwrap(), &["patient", "metadata", ".well-known", ""]),
            mostly(record["id"].as_str().unwrap(), &["..", "_history", "$everything", "a%2F", &"a".repeat(99), ""])
                + &mostly("", &["/", "/_history", "/Observation", "?_include=*", "?", "#", ";a"]),
        ]
        .join("/");
        let (method, other) = (mostly("GET", &["DELETE", "HEAD", "get"]), mostly("user-agent", &names));
        let headers = [(":method", &*method), (":path", &path), ("authorization", "token"), (&other, "GET")];
        let headers = || headers.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        let Some(read) = RoutineRead::of(&config.policy, config.tokens.compartment.definitions, headers()) else {
            continue;
        };
        let request = Request::new(&config.policy.layout, &method, &path, Headers::read(headers()), Body::Absent);
        assert!(matches!(gate(&config.policy, &request), Ok(None)), "{method} {path} {other}");
        assert_eq!((read.tenant, read.authorization), (request.tenant(), &b"token"[..]));

        let token = testing::token(json!({"scope": random_scopes(&mut random), "org": "t"}));
        let (principal, lookups) = (testing::verify(config, &token, read.tenant).unwrap(), Lookups::default());
        let is_default = |plan: Plan| {
            matches!(
                plan,
                Plan {
                    query: None,
                    if_match: None,
                    must_be_new: false,
                    if_none_exist: None,
                    matched: None,
                    body: BodyPlan::Discard,
                    answer: Answer::Pass,
                    is_async: false,
                }
            )
        };
        let passes = decide(&config.policy, &request, principal.caller(), &lookups).is_ok_and(is_default);
        assert_eq!(read.is_open_to(principal.caller()), passes && !lookups.wants_more(), "{path} {other}");
        admitted[round % 2] += usize::from(passes);
    }
    assert!(admitted.iter().all(|count| *count > 300), "{admitted:?}");
}
