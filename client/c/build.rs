fn main() {
    // `nodelete` keeps the library loaded after a `dlclose`, which PHP calls after each request.
    // The client's thread and its SIGBUS handler still need its code.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete,-soname,libepgcache.so");
}
