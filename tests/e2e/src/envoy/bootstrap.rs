//! The parts of an Envoy configuration for tests.

use serde_json::{Value, json};

use crate::module_path;

pub fn loopback(port: u16) -> Value {
    json!({"socket_address": {"address": "127.0.0.1", "port_value": port}})
}

pub fn wasm_filter(settings: &Value) -> Value {
    let mut plugin = json!({
        "name": "smart-fhir-filter",
        "vm_config": {
            "runtime": "envoy.wasm.runtime.v8",
            "code": {"local": {"filename": module_path().to_str()}},
        },
        "configuration": {
            "@type": "type.googleapis.com/google.protobuf.StringValue",
            "value": settings.to_string(),
        },
    });
    if settings["host_holds_headers"] == true {
        plugin["allow_on_headers_stop_iteration"] = true.into();
    }
    let kind = extension("filters.http.wasm.v3.Wasm");
    json!({"name": "smart-fhir-filter", "typed_config": {"@type": kind, "config": plugin}})
}

/// Takes HTTP/1.1 and HTTP/2 on a port of the kernel's choosing, and routes all to `fhir`.
pub fn listener(filters: impl IntoIterator<Item = Value>, buffer_bytes: u32) -> Value {
    let router = json!({
        "name": "router",
        "typed_config": {"@type": extension("filters.http.router.v3.Router")},
    });
    let route = json!({"match": {"prefix": "/"}, "route": {"cluster": "fhir", "timeout": "0s"}});
    let manager = json!({
        "@type": extension("filters.network.http_connection_manager.v3.HttpConnectionManager"),
        "stat_prefix": "fhir",
        "route_config": {"virtual_hosts": [{"name": "fhir", "domains": ["*"], "routes": [route]}]},
        "http_filters": filters.into_iter().chain([router]).collect::<Value>(),
        // As under Istio, so that it is the filter that has to refuse a tunnel.
        "upgrade_configs": [{"upgrade_type": "websocket"}],
    });
    json!({
        "name": "fhir",
        "address": loopback(0),
        // Two Envoys that both allow reuse could be given the same port.
        "enable_reuse_port": false,
        // Connections that are open at the same time are sure to reach both workers.
        "connection_balance_config": {"exact_balance": {}},
        "per_connection_buffer_limit_bytes": buffer_bytes,
        "filter_chains": [{"filters": [{"name": "http", "typed_config": manager}]}],
    })
}

pub fn cluster(name: &str, port: u16) -> Value {
    let endpoint = json!({"endpoint": {"address": loopback(port)}});
    json!({
        "name": name,
        "load_assignment": {"cluster_name": name, "endpoints": [{"lb_endpoints": [endpoint]}]},
    })
}

/// A cluster's `typed_extension_protocol_options` for HTTP/2.
pub fn http2_options() -> Value {
    json!({"envoy.extensions.upstreams.http.v3.HttpProtocolOptions": {
        "@type": extension("upstreams.http.v3.HttpProtocolOptions"),
        "explicit_http_config": {"http2_protocol_options": {}},
    }})
}

fn extension(name: &str) -> String {
    format!("type.googleapis.com/envoy.extensions.{name}")
}
