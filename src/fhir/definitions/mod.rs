//! Resource types, search parameters and element shapes, from the tables that `generate.py` writes.

mod index;
mod load;

use std::fmt;
use std::sync::OnceLock;

use foldhash::HashMap;
use index::Index;
use serde::Deserialize;

use super::text::same;

/// A release of FHIR.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq)]
#[cfg_attr(not(target_family = "wasm"), derive(schemars::JsonSchema))]
pub enum Version {
    #[default]
    #[serde(alias = "r4")]
    R4,
    #[serde(rename = "R4B", alias = "r4b")]
    R4b,
    #[serde(alias = "r5")]
    R5,
}

impl Version {
    pub fn definitions(self) -> &'static Definitions {
        static R4: OnceLock<Definitions> = OnceLock::new();
        static R4B: OnceLock<Definitions> = OnceLock::new();
        static R5: OnceLock<Definitions> = OnceLock::new();
        match self {
            Self::R4 => R4.get_or_init(|| load::table(include_bytes!(concat!(env!("OUT_DIR"), "/r4.deflate")))),
            Self::R4b => R4B.get_or_init(|| load::table(include_bytes!(concat!(env!("OUT_DIR"), "/r4b.deflate")))),
            Self::R5 => R5.get_or_init(|| load::table(include_bytes!(concat!(env!("OUT_DIR"), "/r5.deflate")))),
        }
    }
}

pub struct Definitions {
    resources: Vec<Resource>,
    names: Index,
    shapes: HashMap<&'static str, Shape>,
}

impl Definitions {
    #[inline(always)]
    pub fn resource(&'static self, name: &str) -> Option<ResourceType> {
        self.resources.get(self.names.place(name)?).map(ResourceType)
    }

    pub fn resource_in_any_case(&'static self, name: &str) -> Option<ResourceType> {
        self.resource(name).or_else(|| self.resources().find(|kind| kind.name().eq_ignore_ascii_case(name)))
    }

    /// Every type, in the order of [`ResourceType::index`].
    pub fn resources(&'static self) -> impl Iterator<Item = ResourceType> {
        self.resources.iter().map(ResourceType)
    }

    pub fn shape(&self, name: &str) -> Option<&Shape> {
        self.shapes.get(name)
    }

    /// The types that a reference parameter can point at.
    pub fn targets(&'static self, parameter: &'static Parameter) -> impl Iterator<Item = ResourceType> {
        self.resources().filter(|kind| parameter.may_target(kind.name()))
    }
}

/// A resource type of the configured version.
#[derive(Clone, Copy)]
pub struct ResourceType(&'static Resource);

struct Resource {
    name: &'static str,
    index: usize,
    compartment: Vec<&'static str>,
    parameters: Vec<Parameter>,
    parameter_names: Index,
}

impl ResourceType {
    pub fn name(self) -> &'static str {
        self.0.name
    }

    #[inline(always)]
    pub fn is(self, name: &str) -> bool {
        same(self.0.name.as_bytes(), name.as_bytes())
    }

    pub fn index(self) -> usize {
        self.0.index
    }

    pub fn parameter(self, name: &str) -> Option<&'static Parameter> {
        self.0.parameters.get(self.0.parameter_names.place(name)?)
    }

    /// The parameters that HL7's Patient CompartmentDefinition lists for this type.
    pub fn compartment(self) -> impl Iterator<Item = &'static Parameter> {
        self.0.compartment.iter().filter_map(move |name| self.parameter(name))
    }
}

impl PartialEq for ResourceType {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl fmt::Display for ResourceType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}

impl fmt::Debug for ResourceType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[derive(Debug)]
pub struct Parameter {
    pub name: &'static str,
    pub kind: ParameterKind,
    /// Empty if the filter cannot evaluate the parameter.
    pub paths: Vec<Path>,
    /// `None` for any type.
    targets: Option<Vec<&'static str>>,
}

impl Parameter {
    pub fn may_target(&self, name: &str) -> bool {
        self.kind == ParameterKind::Reference && self.targets.as_ref().is_none_or(|all| all.contains(&name))
    }

    /// Whether a bare id given to this parameter can only mean a Patient.
    pub fn targets_only_patients(&self) -> bool {
        self.name == "patient" || self.targets.as_deref() == Some(&["Patient"])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ParameterKind {
    Token,
    Reference,
    Uri,
    Other,
}

/// The JSON keys from a resource's root to the element that a parameter matches.
#[derive(Debug, PartialEq)]
pub struct Path {
    pub keys: Vec<&'static str>,
    pub leaf: Leaf,
    pub repeats: bool,
    pub in_summary: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Leaf {
    Coding,
    Identifier,
    ContactPoint,
    Reference,
    Primitive,
}

/// The keys of one kind of JSON object.
pub struct Shape(Vec<Element>);

impl Shape {
    pub fn element(&self, key: &str) -> Option<&Element> {
        self.0.iter().find(|element| element.key == key)
    }

    pub fn elements(&self) -> impl Iterator<Item = &Element> {
        self.0.iter()
    }
}

pub struct Element {
    pub key: &'static str,
    /// A shape's name, `string` or `boolean`. Empty, with the flags unset, where no search path leads.
    pub datatype: &'static str,
    pub repeats: bool,
    in_summary: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_version_has_its_own_types() {
        let has = |version: Version, name| version.definitions().resource(name).is_some();
        assert!(has(Version::R4, "MedicinalProduct") && !has(Version::R4, "SubscriptionTopic"));
        assert!(has(Version::R4b, "SubscriptionTopic") && !has(Version::R4b, "Transport"));
        assert!(has(Version::R5, "Transport") && !has(Version::R5, "Media"));
        assert!(!has(Version::R4, "DomainResource") && !has(Version::R4, "patient"));
    }

    #[test]
    fn every_compartment_parameter_can_be_evaluated() {
        for version in [Version::R4, Version::R4b, Version::R5] {
            let members: Vec<_> = version.definitions().resources().flat_map(ResourceType::compartment).collect();
            assert!(members.len() > 90);
            for parameter in members {
                assert!(parameter.paths.iter().any(|path| path.leaf == Leaf::Reference), "{version:?} {parameter:?}");
            }
        }
    }

    #[test]
    fn paths_reach_the_element_that_is_matched() {
        let observation = Version::R4.definitions().resource("Observation").unwrap();
        let path = |name| &observation.parameter(name).unwrap().paths[0];
        assert_eq!(path("category").keys, ["category", "coding"]);
        assert_eq!(path("value-concept").keys, ["valueCodeableConcept", "coding"]);
        assert_eq!(path("_security").keys, ["meta", "security"]);
        assert!(path("subject").in_summary && !path("subject").repeats && !path("category").in_summary);
        assert!(observation.parameter("date").unwrap().paths.is_empty());
    }
}
