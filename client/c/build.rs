fn main() {
    // The client's thread and its SIGBUS handler must outlive a `dlclose`, which PHP calls after
    // each request.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete,-soname,libepgcache.so");
}
