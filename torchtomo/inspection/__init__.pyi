from .exposure import Exposure as Exposure
from .limits import Limits as Limits
from .limits import Region as Region
from .limits import read_limits as read_limits
from .models import read_model as read_model
from .radiography import simulate_scan as simulate_scan
