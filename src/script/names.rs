//! The fields and globals by which a script and the server pass values.

use std::ffi::CStr;

macro_rules! names {
    ($($name:ident = $text:literal,)*) => {
        #[derive(Clone, Copy)]
        pub enum Name {
            $($name,)*
        }

        impl Name {
            /// In the order of their numbers.
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub const fn text(self) -> &'static CStr {
                match self {
                    $(Self::$name => $text,)*
                }
            }
        }
    };
}

names! {
    Keys = c"KEYS",
    Argv = c"ARGV",
    Err = c"err",
    IsCounted = c"ignore_error_stats_update",
    Ok = c"ok",
    Double = c"double",
    BigNumber = c"big_number",
    Verbatim = c"verbatim_string",
    Format = c"format",
    String = c"string",
    Map = c"map",
    Set = c"set",
}
