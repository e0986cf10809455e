//! Reads a generated table. `generate.py` describes the format.

use foldhash::HashMap;

use super::{Definitions, Element, Index, Leaf, Parameter, ParameterKind, Path, Resource, Shape};

type Shapes = HashMap<&'static str, Shape>;

const COMMON: [&str; 5] = [
    "_id token id -",
    "_profile uri meta.profile -",
    "_security token meta.security -",
    "_source uri meta.source -",
    "_tag token meta.tag -",
];

/// Called once for each version, so the text may stay for good.
pub(super) fn table(packed: &[u8]) -> Definitions {
    let bytes = miniz_oxide::inflate::decompress_to_vec(packed).unwrap_or_default();
    let text: &'static str = String::from_utf8(bytes).unwrap_or_default().leak();
    let mut shapes = Shapes::default();
    let mut resources: Vec<Resource> = Vec::new();
    for (keyword, rest) in text.lines().filter_map(|line| line.split_once(' ')) {
        let mut words = rest.split(' ');
        let name = words.next().unwrap_or_default();
        match (keyword, resources.last_mut()) {
            ("shape", _) => drop(shapes.insert(name, Shape(words.map(element).collect()))),
            ("resource", _) => resources.push(Resource {
                name,
                index: resources.len(),
                compartment: words.collect(),
                parameters: COMMON.iter().filter_map(|line| parameter(&shapes, name, line)).collect(),
                parameter_names: Index::default(),
            }),
            ("param", Some(resource)) => resource.parameters.extend(parameter(&shapes, resource.name, rest)),
            _ => {}
        }
    }
    for resource in &mut resources {
        resource.parameter_names = Index::new(resource.parameters.iter().map(|parameter| parameter.name));
    }
    Definitions { names: Index::new(resources.iter().map(|resource| resource.name)), resources, shapes }
}

fn element(word: &'static str) -> Element {
    let (key, typed) = word.split_once(':').unwrap_or((word, ""));
    Element {
        key,
        datatype: typed.trim_end_matches(['*', '+']),
        repeats: typed.contains('*'),
        in_summary: typed.contains('+'),
    }
}

fn parameter(shapes: &Shapes, resource: &'static str, line: &'static str) -> Option<Parameter> {
    let mut words = line.split(' ');
    Some(Parameter {
        name: words.next()?,
        kind: match words.next()? {
            "token" => ParameterKind::Token,
            "reference" => ParameterKind::Reference,
            "uri" => ParameterKind::Uri,
            _ => ParameterKind::Other,
        },
        paths: words.next()?.split(',').filter_map(|dotted| path(shapes, resource, dotted)).collect(),
        targets: words.next().filter(|names| !matches!(*names, "*" | "-")).map(|names| names.split(',').collect()),
    })
}

fn path(shapes: &Shapes, resource: &'static str, dotted: &'static str) -> Option<Path> {
    let (mut datatype, mut repeats, mut in_summary) = (resource, false, true);
    for key in dotted.split('.') {
        let element = shapes.get(datatype)?.element(key)?;
        datatype = element.datatype;
        repeats |= element.repeats;
        in_summary &= element.in_summary;
    }
    let leaf = match datatype {
        "Coding" => Leaf::Coding,
        "Identifier" => Leaf::Identifier,
        "ContactPoint" => Leaf::ContactPoint,
        "Reference" => Leaf::Reference,
        _ => Leaf::Primitive,
    };
    Some(Path { keys: dotted.split('.').collect(), leaf, repeats, in_summary })
}
