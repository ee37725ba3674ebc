//! Enums whose variants' names are public: in headers, as metric labels and in the manual.

macro_rules! labels {
    ($(#[$doc:meta])* $kind:ident { $($(#[$note:meta])* $name:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $kind {
            $($(#[$note])* $name,)*
        }

        impl $kind {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }
        }
    };
}

pub(crate) use labels;
