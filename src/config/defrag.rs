//! When data is moved out of sparse pages, and how much work that may take.

#[derive(Clone, Copy)]
pub struct DefragConfig {
    pub is_on: bool,
    /// It starts once the waste is both this large and this share of the used memory.
    pub min_waste_bytes: usize,
    pub min_waste_percent: usize,
    /// Of one core.
    pub max_cpu_percent: u32,
}

impl Default for DefragConfig {
    fn default() -> Self {
        Self { is_on: true, min_waste_bytes: 8 << 20, min_waste_percent: 10, max_cpu_percent: 75 }
    }
}
