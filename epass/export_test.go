package epass

// Routes returns the method of each route.
func (s *Service) Routes() map[string]string {
	methods := map[string]string{}
	for path, route := range s.routes() {
		methods[path] = route.Method
	}
	return methods
}
